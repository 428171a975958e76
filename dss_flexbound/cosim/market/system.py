"""The transmission system in AC, under the generation that the market clears."""

from collections.abc import Mapping

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import FederateError
from dss_flexbound.cosim.market.nodal import bus_loads_mva, generation_of
from dss_flexbound.cosim.messages import Generation
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.transmission.ac import AcNetwork
from dss_flexbound.cosim.transmission.case import Case
from dss_flexbound.cosim.transmission.opf import solve_opf

_PROBE_MVA = 1e-3
"""As a share of the case's base: the step in load that shows a bus's impedance."""


class System:
    """Arrays follow the study's feeders, and a load is that of one copy."""

    def __init__(self, study: Study, case: Case) -> None:
        self._study, self._case, self._network = study, case, AcNetwork(case)

    def clear(self, interval: int, load_mw: Floats) -> Generation:
        """The cheapest generation for these loads, with no bids."""
        by_bus = {bus: mva.real for bus, mva in self._bus_loads_mva(interval, load_mw).items()}
        optimum = solve_opf(self._case, by_bus, self._study.iso.price_cap_per_mwh)
        return generation_of(interval, optimum)

    def voltages_pu(self, generation: Generation, load_mva: Complexes) -> Floats:
        """At the feeders' buses."""
        case = self._case
        sizes = len(generation.generation_mw), len(generation.dc_line_mw)
        if sizes != (len(case.generators), len(case.dc_lines)):
            raise FederateError(
                f"The ISO's generation must list the case's {len(case.generators)} generators and "
                f"{len(case.dc_lines)} DC lines in service. It lists {sizes[0]} and {sizes[1]}."
            )
        served = _served(self._bus_loads_mva(generation.interval, load_mva), generation.unserved_mw)
        voltages = self._network.voltages(
            np.array(generation.generation_mw), served, np.array(generation.dc_line_mw)
        )
        return np.abs([voltages[each.bus or 0] for each in self._study.feeders])

    def impedances(self) -> Complexes:
        """R + jX such that each feeder's own load lowers its bus by (R·P + X·Q)/V; pu on 1 MVA.

        They hold the generators' voltage control, which a short-circuit impedance does not.
        """
        still = np.zeros(len(self._study.feeders), dtype=complex)
        generation = self.clear(0, still.real)
        v_pu, impedances = self.voltages_pu(generation, still), still.copy()
        for at, feeder in enumerate(self._study.feeders):
            step_mva = _PROBE_MVA * self._case.base_mva / feeder.copies
            for unit in (1, 1j):
                load_mva = still + unit * step_mva * (np.arange(len(still)) == at)
                drop_pu = v_pu[at] - self.voltages_pu(generation, load_mva)[at]
                # OpenDSS needs a passive source. What is cut off here counts as uncertainty.
                impedances[at] += unit * max(drop_pu * v_pu[at] / step_mva, 0.0)
        return impedances

    def _bus_loads_mva(self, interval: int, load_mva: Complexes | Floats) -> dict[int, complex]:
        by_feeder = dict(zip(self._study.names("grid"), load_mva, strict=True))
        return bus_loads_mva(self._study, self._case, interval, by_feeder)


def _served(
    load_mva: Mapping[int, complex], unserved_mw: Mapping[int, float]
) -> dict[int, complex]:
    """Load is shed at its power factor."""
    served = dict(load_mva)
    for bus in unserved_mw.keys() & served.keys():
        mw, whole = unserved_mw[bus], served[bus]
        served[bus] -= mw * (whole / whole.real if mw > 0 and whole.real > 0 else 1)
    return served
