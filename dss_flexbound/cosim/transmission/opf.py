"""The DC optimal power flow, as a linear programme on HiGHS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import highspy
import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import SolverError
from dss_flexbound.cosim.transmission.case import SEGMENTS, Case, DcLine, Generator

_ROUNDS = 5
"""Each round cuts curved costs ten times finer around the last dispatch."""
_PIECE_MW = 0.01
"""Further rounds follow while a piece there is wider than this, as under a limit of `Inf`."""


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
    """With the DC lines' own costs."""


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

    The network is that of the MATPOWER manual, section 3.7. A DC line is like a generator that
    draws at one bus and injects at another. Prices are the duals of the balances.
    Curved costs enter as straight pieces, since HiGHS's QP solver fails on some clearings.
    """
    units = (*case.generators, *case.dc_lines)
    corners = [each.cost.corners_mw(each.p_min_mw, each.p_max_mw) for each in units]
    reach_mw = np.array([each.p_max_mw - each.p_min_mw for each in units]) / SEGMENTS
    curved = [at for at, each in enumerate(units) if each.cost.curved]
    for done in count(1):
        optimum = _solve_pieces(case, corners, load_mw, shed_price_per_mwh, blocks, caps_mw)
        if not curved or (done >= _ROUNDS and reach_mw[curved].max() <= _PIECE_MW):
            break
        p_mw = np.append(optimum.generation_mw, optimum.dc_line_mw)
        for at in curved:
            finer = units[at].cost.corners_mw(p_mw[at] - reach_mw[at], p_mw[at] + reach_mw[at])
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

    # What each bus lacks with every unit at its least, and the part that the units cannot avoid.
    lack_mw = np.array([load_mw[bus] + case.shunt_mw[bus] for bus in row], dtype=float)
    for line in case.dc_lines:
        lack_mw[row[line.to_bus]] += line.loss_mw
    drawn_mw, forced_mw = np.maximum(lack_mw, 0.0), np.maximum(-lack_mw, 0.0)
    units: tuple[Generator | DcLine, ...] = (*case.generators, *case.dc_lines)
    pieces = []
    for unit, corners in zip(units, corners_mw, strict=True):
        entries = {row[bus]: share for bus, share in unit.injection_per_mw().items()}
        idle_mw = min(max(0.0, unit.p_min_mw), unit.p_max_mw)
        for at, share in entries.items():
            lack_mw[at] -= share * unit.p_min_mw
            drawn_mw[at] += max(-share * idle_mw, 0.0)
            forced_mw[at] += max(share * idle_mw, 0.0)
        segments = zip(*unit.segments(corners), strict=True)
        pieces.append([lp.add(price, 0.0, width, entries) for width, price in segments])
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
    # Angles are in units of 1/base rad. One in each island is 0: were all free to turn together,
    # rounding could give that direction a cost, and HiGHS would call the programme unbounded.
    references = {island[0] for island in case.islands()}
    for bus, entries in angles.items():
        if bus not in references:
            lp.add(0.0, -np.inf, np.inf, entries)

    shifts = case.base_mva * np.radians([each.shift_deg for each in case.branches])
    values, column_duals, row_duals = lp.solve(
        np.concatenate([lack_mw, shifts, np.full(len(caps_mw), -np.inf)]),
        np.concatenate([lack_mw, shifts, caps_mw]),
    )
    least_mw = np.array([each.p_min_mw for each in units])
    p_mw = least_mw + [values[columns].sum() for columns in pieces]
    generation_mw, dc_line_mw = np.split(p_mw, [len(case.generators)])
    # Where all of a bus's load is shed, the dual may pass what shedding one more MW costs.
    prices = np.clip(row_duals[: len(row)], -shed_price, shed_price)
    return Optimum(
        price_per_mwh=dict(zip(row, prices.tolist(), strict=True)),
        shed_mw=dict(zip(row, values[shed].tolist(), strict=True)),
        spilled_mw=dict(zip(row, values[spilled].tolist(), strict=True)),
        generation_mw=generation_mw,
        flow_mw=values[flows],
        congestion_per_mwh=np.abs(column_duals[flows]),
        dc_line_mw=dc_line_mw,
        cleared_mw=np.maximum(values[cleared], 0.0),
        generation_cost_per_h=sum(
            each.cost.per_h(mw) for each, mw in zip(units, p_mw, strict=True)
        ),
    )
