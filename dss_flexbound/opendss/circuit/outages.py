"""Devices that do not get their voltage: cut off, on a dead phase, or collapsed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dss_flexbound.core.arrays import Bools
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.terms import Condition
from dss_flexbound.opendss.devices.dependence import evaluate
from dss_flexbound.opendss.devices.element import DEVICE_KINDS
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.feeding import other_sources
from dss_flexbound.opendss.network.layout import Layout, branch_pu
from dss_flexbound.opendss.network.supplies import supplies_of
from dss_flexbound.opendss.notes import listed

_DEAD_PU = 0.3
"""An open phase picks up less than this from its neighbours."""
_COLLAPSED_PU = 0.7
"""Of a device's rated voltage, and of its nominal power."""
_RATINGS = {
    "Load": ("kW", "load"),
    "PVSystem": ("Pmpp", "PV"),
    "Storage": ("kWRated", "storage"),
    "Generator": ("kW", "generation"),
}
_DEAD = "Left out, because no source reaches them"
_COLLAPSED = f"No range is built on devices whose voltage has collapsed below {_COLLAPSED_PU:g} pu"


def not_in(layout: Layout, engine: Engine) -> list[str]:
    """The enabled devices that are on no energised node, or have an open terminal."""
    known = {device.name for device in layout.devices}
    return [name for kind in DEVICE_KINDS for name in engine.elements(kind) if name not in known]


def without_outages(
    engine: Engine,
    layout: Layout,
    network: Network,
    terms: Terms,
    cut_off: Sequence[str],
    misrated: Collection[int],
) -> tuple[Terms, list[str]]:
    """The terms under which no dead or collapsed device moves; and notes with their kW.

    `cut_off` are the elements that the layout lacks. `misrated` devices have a note of their own.
    """
    devices, owner = layout.devices, network.branches.device
    dead, collapsed = _outages(engine, layout, network)
    collapsed &= ~np.isin(owner, [*misrated, *owner[dead].tolist()])
    phases = np.array([len(device.pairs) for device in devices])
    lost = 1 - np.bincount(owner, ~dead) / phases
    shares = dict.fromkeys(cut_off, 1.0)
    shares |= {devices[k].name: float(lost[k]) for k in np.flatnonzero(lost)}
    notes = []
    if shares:
        text = f"{_DEAD}{_amounts(engine, shares, cut_off)}: {listed(list(shares))}."
        notes.append(Condition(text, "left_out", shares))
    if collapsed.any():
        buses = network.bus[network.branches.nodes[collapsed].max(axis=1)]
        at = {
            devices[k].name: network.bus_names[b]
            for k, b in zip(owner[collapsed], buses, strict=True)
        }
        places = listed([f"{name} at bus {bus}" for name, bus in at.items()])
        amounts = _amounts(engine, dict.fromkeys(at, 1.0), cut_off)
        text = f"{_COLLAPSED}{amounts}: {places}. Check the lines and transformers that feed them."
        notes.append(Condition(text, "left_out", dict.fromkeys([*at, *at.values()])))
    moves = terms.takes_part & (np.bincount(owner, dead | collapsed) == 0)[: len(layout.resources)]
    if terms.takes_part.any() and not moves.any():
        raise InputError(" ".join(["No resource is left to move.", *notes]))
    return replace(terms, takes_part=moves), [*notes]


def _outages(engine: Engine, layout: Layout, network: Network) -> tuple[Bools, Bools]:
    """Of each branch: whether it is dead, and whether its voltage has collapsed.

    The wiring tells the two apart. A branch that it does not lead to a source may still be fed
    through windings or other devices, as at a load's own star point.
    """
    branches, conductors = network.branches, supplies_of(engine, layout, network).conductors
    v_pu = branch_pu(branches, network.volts)
    idle = branch_pu(branches, conductors.no_load_volts[:-1]) < _DEAD_PU
    dead = ~conductors.is_supplied(*branches.nodes.T) & (idle | (v_pu < _DEAD_PU))
    if (dead & (v_pu > _COLLAPSED_PU)).any() and other_sources(engine):
        dead &= v_pu <= _COLLAPSED_PU
    dead |= conductors.unfed[branches.nodes].any(axis=1)
    starved = evaluate(branches.p_factor, branches.band_pu, v_pu) < _COLLAPSED_PU
    return dead, (v_pu < _DEAD_PU) | ((v_pu < _COLLAPSED_PU) & starved)


def _amounts(engine: Engine, shares: Mapping[str, float], cut_off: Sequence[str]) -> str:
    """So many kW of each class, as rated in the model; `shares` are of each element's rating."""
    parts = []
    for kind, (rating, label) in _RATINGS.items():
        names = [name for name in shares if name.startswith(f"{kind}.")]
        if not names:
            continue
        kw = {name: abs(float(*engine.properties(name, rating))) for name in names}
        lost_kw = sum(kw[name] * shares[name] for name in names)
        parts.append(f"{lost_kw:,.{0 if lost_kw >= 100 else 1}f} kW of {label}")
        if kind == "Load" and lost_kw:
            enabled = engine.elements(kind)
            disabled = (n for n in cut_off if n.startswith("Load.") and n not in enabled)
            total_kw = np.abs(engine.read(kind, enabled.values(), rating)).sum()
            total_kw += sum(abs(float(*engine.properties(name, rating))) for name in disabled)
            parts[-1] += f", which is {100 * lost_kw / total_kw:.3g}% of all"
    return f" ({'; '.join(parts)})" if parts else ""
