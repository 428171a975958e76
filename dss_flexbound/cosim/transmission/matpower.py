"""Reading a MATPOWER case file, version 2."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.io.text import read_text
from dss_flexbound.cosim.transmission.case import (
    Branch,
    BusType,
    Case,
    DcLine,
    Dispatchable,
    Generator,
    PiecewiseCost,
    PolynomialCost,
)
from dss_flexbound.cosim.transmission.matlab import Field, read_fields

_LEAST_COLUMNS = {
    "baseMVA": 1,
    "bus": 5,
    "gen": 10,
    "branch": 11,
    "gencost": 4,
    "dcline": 17,
    "dclinecost": 4,
}
_UNLIMITED_MW = 1e6
"""Stands for a limit of `Inf`: a cost curve needs two ends."""


@dataclass(frozen=True)
class _Table:
    name: str
    rows: list[Floats]

    def fault(self, row: int, what: str) -> ValueError:
        return ValueError(f"row {row} of mpc.{self.name} {what}")


def read_case(path: Path) -> Case:
    """The elements that are in service. All but the buses keep their row numbers."""
    text = read_text(path, "MATPOWER case")
    try:
        return _parse(text)
    except ValueError as error:
        raise InputError(
            f"Cannot use the MATPOWER case {path}: {error}. "
            "Correct it, or write the case as a plain .m file with MATPOWER's savecase."
        ) from None


def _parse(text: str) -> Case:
    fields = read_fields(text, _LEAST_COLUMNS)
    tables = (_table(name, fields.get(name)) for name in _LEAST_COLUMNS)
    base, bus, gen, branch, gencost, dcline, dclinecost = tables
    if len(base.rows) != 1 or not 0 < base.rows[0][0] < np.inf:
        raise ValueError("mpc.baseMVA must be a positive number")

    known: set[float] = set()
    for number, row in enumerate(bus.rows, 1):
        if not np.isfinite(row[:5]).all() or row[0] % 1 or row[0] in known:
            raise bus.fault(number, "needs a whole bus number of its own, and a finite load")
        known.add(row[0])
    # The market needs only the first five columns, so the others may be missing.
    live = {int(row[0]): np.pad(row, (0, 5)) for row in bus.rows if row[1] != BusType.ISOLATED}
    if not live:
        raise ValueError("no bus is in service")
    for table, ends in ((gen, 1), (branch, 2), (dcline, 2)):
        for number, row in enumerate(table.rows, 1):
            if strays := set(row[:ends]) - known:
                raise table.fault(number, f"names bus {min(strays):g}, which mpc.bus lacks")
    if len(gencost.rows) < len(gen.rows):
        raise ValueError("mpc.gencost needs a row for each row of mpc.gen")
    if 0 < len(dclinecost.rows) < len(dcline.rows):
        raise ValueError("mpc.dclinecost needs a row for each row of mpc.dcline")
    return Case(
        base_mva=float(base.rows[0][0]),
        load_mw={number: float(row[2]) for number, row in live.items()},
        load_mvar={number: float(row[3]) for number, row in live.items()},
        shunt_mw={number: float(row[4]) for number, row in live.items()},
        shunt_mvar={number: float(row[5]) for number, row in live.items()},
        base_kv={number: float(row[9]) for number, row in live.items()},
        bus_type={number: float(row[1]) for number, row in live.items()},
        voltage_pu={
            number: complex((row[7] or 1.0) * np.exp(1j * np.radians(row[8])))
            for number, row in live.items()
        },
        generators=tuple(
            _generator(number, gen, gencost)
            for number, row in enumerate(gen.rows, 1)
            if row[7] > 0 and row[0] in live
        ),
        branches=tuple(
            _branch(number, branch)
            for number, row in enumerate(branch.rows, 1)
            if row[10] > 0 and row[0] in live and row[1] in live
        ),
        dc_lines=tuple(
            _dc_line(number, dcline, dclinecost)
            for number, row in enumerate(dcline.rows, 1)
            if row[2] > 0 and row[0] in live and row[1] in live
        ),
    )


def _table(name: str, field: Field | None) -> _Table:
    table = _Table(name, [])
    if field is None:
        if name.startswith("dcline"):
            return table
        raise ValueError(f"it has no mpc.{name}")
    lines = (line.replace(",", " ").split() for line in re.split(r"[;\n]", field.numbers))
    for number, cells in enumerate(filter(None, lines), 1):
        try:
            row = np.array(cells, dtype=float)
        except ValueError:
            what = f"holds something other than plain numbers, in the table at line {field.line}"
            raise table.fault(number, what) from None
        if np.isnan(row).any():
            raise table.fault(number, "holds NaN")
        if len(row) < _LEAST_COLUMNS[name]:
            raise table.fault(number, f"has fewer than {_LEAST_COLUMNS[name]} columns")
        # A lost cell would shift the rest of its row. Cost rows state their own length.
        if table.rows and not name.endswith("cost") and len(row) != len(table.rows[0]):
            raise table.fault(number, f"has {len(row)} columns, unlike row 1")
        table.rows.append(row)
    return table


def _branch(number: int, table: _Table) -> Branch:
    row = table.rows[number - 1].tolist()
    x_pu, rating_mw, tap, shift_deg = row[3], row[5], row[8], row[9]
    if not np.isfinite([x_pu, tap, shift_deg]).all() or rating_mw < 0:
        raise table.fault(number, "needs a finite reactance, ratio and angle, and a rating ≥ 0")
    low, high = row[11:13] if len(row) >= 13 and any(row[11:13]) else (-360, 360)
    return Branch(
        number=number,
        from_bus=int(row[0]),
        to_bus=int(row[1]),
        r_pu=row[2],
        x_pu=x_pu,
        b_pu=row[4],
        tap=tap or 1.0,
        shift_deg=shift_deg,
        limit_mw=rating_mw or np.inf,
        angle_deg=(low if low > -360 else -np.inf, high if high < 360 else np.inf),
    )


def _generator(number: int, gen: _Table, gencost: _Table) -> Generator:
    row = gen.rows[number - 1].tolist()
    p_min_mw, p_max_mw = _limits_mw(number, gen, row[9], row[8])
    cost = _cost(number, gencost, p_min_mw, p_max_mw)
    return Generator(number, p_min_mw, p_max_mw, cost, bus=int(row[0]), v_pu=row[5], q_mvar=row[2])


def _dc_line(number: int, dcline: _Table, dclinecost: _Table) -> DcLine:
    row = dcline.rows[number - 1].tolist()
    loss_mw, loss_per_mw = row[15:17]
    if not np.isfinite([loss_mw, loss_per_mw]).all() or loss_per_mw >= 1:
        raise dcline.fault(number, "needs finite losses, with LOSS1 below 1")
    # As in MATPOWER, a negative limit holds at the `to` end, which then sends.
    limits_mw = (mw if mw >= 0 else (mw + loss_mw) / (1 - loss_per_mw) for mw in row[9:11])
    p_min_mw, p_max_mw = _limits_mw(number, dcline, *limits_mw)
    free = PolynomialCost(np.zeros(2))
    return DcLine(
        number=number,
        p_min_mw=p_min_mw,
        p_max_mw=p_max_mw,
        cost=_cost(number, dclinecost, p_min_mw, p_max_mw) if dclinecost.rows else free,
        from_bus=int(row[0]),
        to_bus=int(row[1]),
        loss_mw=loss_mw,
        loss_per_mw=loss_per_mw,
        from_v_pu=row[7],
        to_v_pu=row[8],
    )


def _limits_mw(number: int, table: _Table, low_mw: float, high_mw: float) -> list[float]:
    if low_mw > high_mw:
        raise table.fault(number, "has Pmin above Pmax")
    return np.clip([low_mw, high_mw], -_UNLIMITED_MW, _UNLIMITED_MW).tolist()


def _cost(
    number: int, table: _Table, p_min_mw: float, p_max_mw: float
) -> PolynomialCost | PiecewiseCost:
    terms = table.rows[number - 1]
    if terms[0] not in (1, 2) or not np.isfinite(terms).all() or terms[3] < 1:
        raise table.fault(number, "needs model 1 or 2, n ≥ 1 and finite numbers")
    piecewise = terms[0] == 1
    count = int(terms[3]) * (2 if piecewise else 1)
    values = terms[4 : 4 + count]
    if len(values) < count:
        raise table.fault(number, "has fewer values than its n says")
    if piecewise and (count < 4 or (np.diff(values[::2]) <= 0).any()):
        raise table.fault(number, "needs two or more points, in rising order of MW")
    cost = PiecewiseCost(values[::2], values[1::2]) if piecewise else PolynomialCost(values)
    priced = Dispatchable(number, p_min_mw, p_max_mw, cost)
    slopes = priced.segments(cost.corners_mw(p_min_mw, p_max_mw))[1]
    # Published curves are rounded, so a straight one may dip a little.
    if (np.diff(slopes) < -1e-3 * np.abs(slopes[1:])).any():
        raise table.fault(number, "is not convex: its marginal cost falls as the output rises")
    return cost
