"""Guards that keep the currents of lines and transformers within their ratings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Ints
from dss_flexbound.core.guards import Guards
from dss_flexbound.core.network import GROUND, Network
from dss_flexbound.core.options import Options
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import Layout
from dss_flexbound.opendss.notes import note

RATED = 0.05
"""What a current at its rating comes to: about as far as a voltage in pu may swing."""
_NO_LIMIT = -1.0
_SAME_AT_BOTH_ENDS = 2e-4
"""A line whose shunt current is below this share of its rating is watched at one end."""

# By choice of ratings: the property, and what OpenDSS puts there unasked.
_LINE_AMPS = {"normal": ("normamps", 400.0), "emergency": ("emergamps", 600.0)}
_NAMEPLATE_SHARE = {"normal": ("normhkva", 1.1), "emergency": ("emerghkva", 1.5)}


@dataclass(frozen=True)
class _Rated:
    """The loadings of one element's conductors are |per_volt·V[nodes]|."""

    name: str
    nodes: Ints
    per_volt: Complexes
    by_default: bool


def current_guards(
    engine: Engine, layout: Layout, network: Network, options: Options
) -> tuple[tuple[Guards, ...], list[str]]:
    """The guards and the notes. Ratings at OpenDSS's defaults have a `Guards` of their own."""
    if not options.thermal:
        return (), []
    # One more entry at the end of each, so that −1 stays ground.
    column = np.append(np.where(layout.live, layout.live.cumsum() - 1, GROUND), GROUND)
    volts = np.append(network.volts, 0)
    found = [*_lines(engine, column, volts, options), *_transformers(engine, column, options)]
    live = [each for each in found if each.nodes.max() != GROUND]
    groups: dict[str, list[_Rated]] = {"rating": [], "default_rating": []}
    for each in live:
        if len(each.per_volt):
            groups["default_rating" if each.by_default else "rating"].append(each)
    guards = tuple(
        _scaled(group, limit, network.volts, options.strict)
        for limit, group in groups.items()
        if group
    )
    unrated = [each.name for each in live if not len(each.per_volt)]
    rule = "" if options.strict else ", and may get no worse"
    return guards, [
        *note(f"Already overloaded{rule}", _overloaded(guards)),
        *note("Current not watched, because the rating is zero", unrated),
    ]


def _lines(engine: Engine, column: Ints, volts: Complexes, options: Options) -> Iterator[_Rated]:
    rating, default_amps = _LINE_AMPS[options.ratings]
    for name in engine.elements("Line"):
        amps = float(engine.properties(name, rating)[0] or 0)
        wiring = engine.wiring(name)
        nodes, rows = column[wiring.nodes.ravel()], wiring.admittance
        count = len(rows) // 2
        shunt_amps = np.abs((rows[:count] + rows[count:]) @ volts[nodes]).max()
        if shunt_amps < _SAME_AT_BOTH_ENDS * amps:
            rows = rows[:count]
        yield _Rated(name, nodes, rows / amps if amps > 0 else rows[:0], amps == default_amps)


def _transformers(engine: Engine, column: Ints, options: Options) -> Iterator[_Rated]:
    """OpenDSS rates the first winding. The others may carry the same share of their own kVA."""
    rating, default_share = _NAMEPLATE_SHARE[options.ratings]
    for name in [*engine.elements("Transformer"), *engine.elements("AutoTrans")]:
        (rated_kva,), kvas, kvs = map(_numbers, engine.properties(name, rating, "kvas", "kvs"))
        wiring = engine.wiring(name)
        nodes = column[wiring.nodes]
        windings, count = nodes.shape
        if name.startswith("AutoTrans."):
            # Only the series winding carries a terminal's current. It ends on the second
            # terminal, which EPRI's engine does not report.
            nodes[0, wiring.phases :], windings = nodes[1, : wiring.phases], 1
        share = rated_kva / kvas[0] if kvas[0] > 0 else 0.0
        rows = [wiring.admittance[:0]]
        for winding in range(windings):
            # Wye or delta, these are the currents of the leads, and kV is between phases.
            phase_kv = kvs[winding] / (math.sqrt(3) if wiring.phases in (2, 3) else 1)
            amps = share * kvas[winding] / wiring.phases / phase_kv
            if amps > 0:
                rows.append(wiring.admittance[winding * count :][: wiring.phases] / amps)
        by_default = math.isclose(share, default_share, rel_tol=1e-4)
        yield _Rated(name, nodes.ravel(), np.concatenate(rows), by_default)


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.strip("[]() ").replace(",", " ").split()]


def _scaled(elements: list[_Rated], limit: str, volts: Complexes, strict: bool) -> Guards:
    names = tuple(each.name for each in elements for _ in range(len(each.per_volt)))
    nodes = [each.nodes for each in elements for _ in range(len(each.per_volt))]
    rows = np.repeat(np.arange(len(nodes)), [len(each) for each in nodes])
    columns = np.concatenate(nodes)
    entries = RATED * np.concatenate([each.per_volt.ravel() for each in elements])
    kept = (columns != GROUND) & (entries != 0)
    matrix = csr_array((entries[kept], (rows[kept], columns[kept])), (len(names), len(volts)))
    energised = np.flatnonzero(np.diff(matrix.indptr))
    matrix, count = matrix[energised], len(energised)
    present = np.abs(matrix @ volts)
    return Guards(
        names=tuple(names[row] for row in energised),
        limits=(limit, limit),
        matrix=matrix,
        offset=np.zeros(count, dtype=complex),
        present=present,
        lower=np.full(count, _NO_LIMIT),
        upper=np.full(count, RATED) if strict else np.maximum(RATED, present),
        zero=np.zeros(count),
        unit=np.full(count, 1 / RATED),
        are_currents=True,
    )


def _overloaded(guards: tuple[Guards, ...]) -> list[str]:
    """Each element with its loading, the worst first."""
    over = [
        (each.present[row] / RATED, each.names[row])
        for each in guards
        for row in np.flatnonzero(each.present > RATED)
    ]
    worst = {name: loading for loading, name in sorted(over)}
    return [f"{name} ({worst[name]:.0%})" for name in sorted(worst, key=lambda name: -worst[name])]
