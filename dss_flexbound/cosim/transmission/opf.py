"""The DC optimal power flow, as a linear programme on HiGHS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import highspy
import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import SolverError
from dss_flexbound.cosim.transmission.case import Case

_ROUNDS = 5
"""Each round cuts curved costs ten times finer around the last dispatch."""


@dataclass(frozen=True)
class Block:
    """Power on offer at a bus: more injection where `sign` is 1, less where it is −1."""

    bus: int
    sign: float
    size_mw: float
    price_per_mwh: float
    caps: tuple[int, ...] = ()
    """The positions in `caps_mw` of the limits that it shares with other blocks."""


@dataclass(frozen=True)
class Optimum:
    """Mappings are by bus number; arrays follow the generators, branches, DC lines and blocks."""

    price_per_mwh: dict[int, float]
    shed_mw: dict[int, float]
    spilled_mw: dict[int, float]
    generation_mw: Floats
    flow_mw: Floats
    congestion_per_mwh: Floats
    """What one more MW of a branch's limit would save."""
    dc_line_mw: Floats
    """What each DC line takes from its `from_bus`."""
    cleared_mw: Floats
    generation_cost_per_h: float


def solve_opf(
    case: Case,
    load_mw: Mapping[int, float],
    shed_price_per_mwh: float,
    blocks: Sequence[Block] = (),
    caps_mw: Sequence[float] = (),
) -> Optimum:
    """Serve `load_mw`, given for every bus, at least cost.

        min  Σ cost(g) + Σ price·x + shed_price·Σ (shed + spilled)
        s.t. g + sign·x + shed − spilled − Σ f out + Σ f in = load + shunt     at each bus
             f = base·(θ_from − θ_to − shift) / (x_pu·tap),  |f| ≤ limit       on each branch

    The network is that of the MATPOWER manual, section 3.7. Prices are the duals of the balances.
    Curved costs enter as straight pieces, since HiGHS's QP solver fails on some clearings.
    """
    corners = [each.cost.corners_mw(each.p_min_mw, each.p_max_mw) for each in case.generators]
    reach_mw = np.array([each.p_max_mw - each.p_min_mw for each in case.generators]) / 20
    curved = [at for at, each in enumerate(case.generators) if each.cost.curved]
    for _ in range(_ROUNDS if curved else 1):
        optimum = _solve_pieces(case, corners, load_mw, shed_price_per_mwh, blocks, caps_mw)
        for at in curved:
            p_mw, cost = optimum.generation_mw[at], case.generators[at].cost
            finer = cost.corners_mw(p_mw - reach_mw[at], p_mw + reach_mw[at])
            corners[at] = np.append(corners[at], finer)
        reach_mw /= 10
    return optimum


@dataclass
class _Programme:
    """An LP, gathered column by column."""

    columns: list[tuple[float, float, float]] = field(default_factory=list)
    starts: list[int] = field(default_factory=lambda: [0])
    rows: list[int] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    def add(self, price: float, low: float, high: float, entries: Mapping[int, float]) -> int:
        self.columns.append((price, low, high))
        self.rows += entries
        self.weights += entries.values()
        self.starts.append(len(self.rows))
        return len(self.columns) - 1

    def solve(self, row_low: Floats, row_high: Floats) -> tuple[Floats, Floats, Floats]:
        """The columns' values and duals, and the rows' duals."""
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self.columns), len(row_low)
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = map(list, zip(*self.columns, strict=True))
        lp.row_lower_, lp.row_upper_ = row_low.tolist(), row_high.tolist()
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = self.starts, self.rows, self.weights
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.passModel(lp)
        highs.run()
        if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
            raise SolverError(
                f"HiGHS could not clear the market ({highs.modelStatusToString(status)}). Check "
                "that the case's phase shifts and angle limits fit its branches' ratings."
            )
        found = highs.getSolution()
        return np.array(found.col_value), np.array(found.col_dual), np.array(found.row_dual)


def _solve_pieces(
    case: Case,
    corners_mw: Sequence[Floats],
    load_mw: Mapping[int, float],
    shed_price: float,
    blocks: Sequence[Block],
    caps_mw: Sequence[float],
) -> Optimum:
    """The rows are the buses' balances, then the branches' laws, then the caps."""
    row = {bus: at for at, bus in enumerate(case.load_mw)}
    first_cap = len(row) + len(case.branches)
    lp = _Programme()

    # What each bus lacks with its generators at their least, and the part that they cannot avoid.
    lack_mw = np.array([load_mw[bus] + case.shunt_mw[bus] for bus in row], dtype=float)
    drawn_mw, forced_mw = np.maximum(lack_mw, 0.0), np.maximum(-lack_mw, 0.0)
    pieces = []
    for generator, corners in zip(case.generators, corners_mw, strict=True):
        at = row[generator.bus]
        lack_mw[at] -= generator.p_min_mw
        drawn_mw[at] += max(-generator.p_max_mw, 0.0)
        forced_mw[at] += max(generator.p_min_mw, 0.0)
        segments = zip(*generator.segments(corners), strict=True)
        pieces.append([lp.add(price, 0.0, width, {at: 1.0}) for width, price in segments])
    shed = [lp.add(shed_price, 0.0, drawn_mw[at], {at: 1.0}) for at in row.values()]
    spilled = [lp.add(shed_price, 0.0, forced_mw[at], {at: -1.0}) for at in row.values()]

    cleared = []
    for block in blocks:
        entries = {row[block.bus]: block.sign} | {first_cap + cap: 1.0 for cap in block.caps}
        cleared.append(lp.add(block.price_per_mwh, 0.0, block.size_mw, entries))

    flows = []
    angles: dict[int, dict[int, float]] = {bus: {} for bus in row}
    for law, branch in enumerate(case.branches, len(row)):
        entries = {law: -branch.x_pu * branch.tap}
        if branch.from_bus != branch.to_bus:
            entries |= {row[branch.from_bus]: -1.0, row[branch.to_bus]: 1.0}
            angles[branch.from_bus][law], angles[branch.to_bus][law] = 1.0, -1.0
        flows.append(lp.add(0.0, *branch.flow_bounds_mw(case.base_mva), entries))
    # Angles are in units of 1/base rad. Only differences matter, so no island needs a reference.
    for entries in angles.values():
        lp.add(0.0, -np.inf, np.inf, entries)

    shifts = case.base_mva * np.radians([each.shift_deg for each in case.branches])
    values, column_duals, row_duals = lp.solve(
        np.concatenate([lack_mw, shifts, np.full(len(caps_mw), -np.inf)]),
        np.concatenate([lack_mw, shifts, caps_mw]),
    )
    least_mw = np.array([each.p_min_mw for each in case.generators])
    generation_mw = least_mw + [values[columns].sum() for columns in pieces]
    # Where all of a bus's load is shed, the dual may pass what shedding one more MW costs.
    prices = np.clip(row_duals[: len(row)], -shed_price, shed_price)
    return Optimum(
        price_per_mwh=dict(zip(row, prices.tolist(), strict=True)),
        shed_mw=dict(zip(row, values[shed].tolist(), strict=True)),
        spilled_mw=dict(zip(row, values[spilled].tolist(), strict=True)),
        generation_mw=generation_mw,
        flow_mw=values[flows],
        congestion_per_mwh=np.abs(column_duals[flows]),
        dc_line_mw=np.zeros(len(case.dc_lines)),
        cleared_mw=np.maximum(values[cleared], 0.0),
        generation_cost_per_h=sum(
            each.cost.per_h(p_mw) for each, p_mw in zip(case.generators, generation_mw, strict=True)
        ),
    )
