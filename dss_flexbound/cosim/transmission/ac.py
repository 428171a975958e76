"""The AC power flow of a case, by PYPOWER's Newton method."""

import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.cosim.transmission.case import BusType, Case

_MISMATCH_PU = 1e-10
_STEPS = 20
_WARM_STEPS = 3
"""So few steps cannot stray from the last solution to one on the lower half of the nose curve."""
_NO_LOAD_MVA = 1e-6


def require_ac() -> None:
    if find_spec("pypower") is None:
        raise InputError(
            "The AC power flow of a transmission case needs PYPOWER, which is not installed. "
            "Run: pip install 'dss-flexbound[ac]'"
        )


class AcNetwork:
    """As in MATPOWER's `runpf`, generators hold their voltage whatever reactive power it takes."""

    def __init__(self, case: Case) -> None:
        require_ac()
        self._case = case
        self._row = {bus: at for at, bus in enumerate(case.load_mw)}
        self._admittance = _admittance(case, self._row)
        # Rounding alone leaves a mismatch in proportion to the largest admittance.
        self._mismatch_pu = max(_MISMATCH_PU, 1e-14 * abs(self._admittance).max())

        held_pu = _held_pu(case)
        references = []
        self._dead: list[int] = []
        for island in case.islands():
            if (reference := _reference(case, island, held_pu)) is None:
                self._dead += island
            else:
                references.append(reference)
        pv = held_pu.keys() - references
        pq = self._row.keys() - held_pu.keys() - set(self._dead)
        self._references, self._pv, self._pq = (
            np.array(sorted(self._row[bus] for bus in buses), dtype=int)
            for buses in (references, pv, pq)
        )
        saved = case.voltage_pu.items()
        self._start = np.array([held_pu.get(bus, abs(v)) * v / abs(v) for bus, v in saved])
        self._last: Complexes | None = None

    def voltages(
        self,
        generation_mw: Floats,
        load_mva: Mapping[int, complex],
        dc_line_mw: Floats | None = None,
    ) -> dict[int, complex]:
        """Per-unit phasors by bus, and 0 where no generator reaches.

        `load_mva` is all that a bus consumes besides its shunt. Each island's reference bus takes
        the losses and any imbalance. Without `dc_line_mw`, the DC lines take no power in.
        """
        injected_mva = self._injected_mva(generation_mw, load_mva, dc_line_mw)
        injected_pu = injected_mva / self._case.base_mva
        found = None if self._last is None else self._newton(injected_pu, self._last, _WARM_STEPS)
        if found is None:
            found = self._newton(injected_pu, self._start, _STEPS)
        if found is None:
            total = complex(sum(load_mva.values()))
            raise ConvergenceError(
                f"The transmission system's AC power flow found no solution in {_STEPS} Newton "
                f"steps, with a load of {total.real:.1f} MW and {total.imag:.1f} Mvar. That may be "
                "more than the network can carry: lower `load_scale` or the feeders' `copies`."
            )
        self._last = found
        return dict(zip(self._row, found.tolist(), strict=True)) | dict.fromkeys(self._dead, 0j)

    def _injected_mva(
        self, generation_mw: Floats, load_mva: Mapping[int, complex], dc_line_mw: Floats | None
    ) -> Complexes:
        case, row = self._case, self._row
        injected = np.zeros(len(row), dtype=complex)
        for bus, mva in load_mva.items():
            if not np.isfinite(mva):
                raise ConvergenceError(f"The load at transmission bus {bus} is {mva} MVA.")
            injected[row[bus]] -= mva
        for generator, p_mw in zip(case.generators, generation_mw, strict=True):
            injected[row[generator.bus]] += complex(p_mw, generator.q_mvar)
        if dc_line_mw is None:
            dc_line_mw = np.zeros(len(case.dc_lines))
        for line, p_mw in zip(case.dc_lines, dc_line_mw, strict=True):
            injected[row[line.from_bus]] -= p_mw
            injected[row[line.to_bus]] += line.delivered_mw(p_mw)
        for bus in self._dead:
            if abs(injected[row[bus]]) > _NO_LOAD_MVA:
                raise ConvergenceError(
                    f"Transmission bus {bus} has load, but no branch in service leads from it to "
                    "a generator that holds a voltage. Connect it, or give its island a PV bus."
                )
        return injected

    def _newton(self, injected_pu: Complexes, start: Complexes, steps: int) -> Complexes | None:
        from pypower.newtonpf import newtonpf
        from pypower.ppoption import ppoption

        if not len(self._pv) + len(self._pq):
            return start
        options = ppoption(PF_TOL=self._mismatch_pu, PF_MAX_IT=steps, VERBOSE=0)
        # A run that diverges overflows or meets a singular matrix, and the caller reports it.
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found, converged, _ = newtonpf(
                self._admittance, injected_pu, start, self._references, self._pv, self._pq, options
            )
        return found if converged else None


def _held_pu(case: Case) -> dict[int, float]:
    """The setpoints by bus. As in MATPOWER, the last at a bus counts, and DC lines come last."""
    held = {each.bus: each.v_pu for each in case.generators}
    held = {bus: v_pu for bus, v_pu in held.items() if case.bus_type[bus] != BusType.PQ}
    held |= {each.from_bus: each.from_v_pu for each in case.dc_lines}
    held |= {each.to_bus: each.to_v_pu for each in case.dc_lines}
    for bus, v_pu in held.items():
        if not 0 < v_pu < np.inf:
            raise InputError(
                f"The case holds bus {bus} at {v_pu:g} pu. For an AC power flow, give its "
                "generators and DC lines a positive voltage setpoint."
            )
    return held


def _reference(case: Case, island: list[int], held_pu: Mapping[int, float]) -> int | None:
    """The case's own choice, or else the first bus that holds a voltage, a generator's if any."""
    generating = {each.bus for each in case.generators}
    return min(
        (bus for bus in island if bus in held_pu),
        key=lambda bus: (case.bus_type[bus] != BusType.REFERENCE, bus not in generating),
        default=None,
    )


def _admittance(case: Case, row: Mapping[int, int]) -> Any:
    from pypower import idx_brch, idx_bus
    from pypower.makeYbus import makeYbus

    buses = np.zeros((len(row), idx_bus.BS + 1))
    for bus, at in row.items():
        if not np.isfinite([case.shunt_mvar[bus], case.voltage_pu[bus]]).all():
            raise InputError(f"Bus {bus} of the case needs a finite shunt and voltage.")
        buses[at, [idx_bus.BUS_I, idx_bus.GS, idx_bus.BS]] = (
            at,
            case.shunt_mw[bus],
            case.shunt_mvar[bus],
        )
    branches = np.zeros((len(case.branches), idx_brch.BR_STATUS + 1))
    for cells, each in zip(branches, case.branches, strict=True):
        if not (each.r_pu or each.x_pu) or not np.isfinite([each.r_pu, each.b_pu]).all():
            raise InputError(
                f"Row {each.number} of the case's mpc.branch has no place in an AC power flow. "
                "Give it a finite impedance other than 0, and a finite charging."
            )
        cells[:5] = row[each.from_bus], row[each.to_bus], each.r_pu, each.x_pu, each.b_pu
        cells[idx_brch.TAP :] = each.tap, each.shift_deg, 1
    return makeYbus(case.base_mva, buses, branches)[0].tocsr()
