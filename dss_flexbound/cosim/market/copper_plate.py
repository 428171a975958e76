"""What the ISO decides: who is awarded how much."""

from collections.abc import Mapping
from dataclasses import dataclass
from random import Random

import highspy
import numpy as np

from dss_flexbound.core.errors import SolverError
from dss_flexbound.core.model.direction import SIGN, Direction
from dss_flexbound.cosim.messages import Award, Bid, Range
from dss_flexbound.cosim.study import IsoSpec, Study


@dataclass(frozen=True)
class Book:
    """One feeder's range and the bids on it, by aggregator."""

    published: Range
    bids: Mapping[str, Bid]


def decide_awards(study: Study, interval: int, books: Mapping[str, Book]) -> dict[str, Award]:
    """The awards of one interval, by feeder."""
    if study.iso.stress_test:
        direction: Direction = "down" if interval % 2 else "up"
        return {
            feeder: stress(book, direction, study.iso.ignore_range)
            for feeder, book in books.items()
        }
    return clear(books, balancing_need_kw(study, interval), study.iso)


def balancing_need_kw(study: Study, interval: int) -> float:
    """The profile's value, which repeats when it runs out, plus seeded Gaussian noise."""
    profile = study.iso.need_kw or (0.0,)
    step = int(study.clock_s(interval) // study.iso.need_step_s)
    rng = Random(f"{study.seed}/need/{interval}")
    return rng.gauss(profile[step % len(profile)], study.iso.need_noise_kw)


def clear(books: Mapping[str, Book], need_kw: float, iso: IsoSpec) -> dict[str, Award]:
    """Meet the need at least cost.

        min Σ price·x + cap·unmet   s.t.   Σ x + unmet = |need|,   0 ≤ x ≤ room,
        Σ x of a bid ≤ its part,   Σ x of a feeder ≤ its range

    Only offers in the direction of the need enter, so no feeder moves both ways.
    The price is the dual of the balance.
    """
    direction: Direction = "up" if need_kw > 0 else "down"
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False)

    def add_column(price: float, upper_kw: float, rows: list[int]) -> int:
        lp.addCol(price, 0.0, upper_kw, len(rows), np.array(rows, np.int32), np.ones(len(rows)))
        return lp.getNumCol() - 1

    def add_row(lower_kw: float, upper_kw: float) -> int:
        lp.addRow(lower_kw, upper_kw, 0, np.empty(0, np.int32), np.empty(0))
        return lp.getNumRow() - 1

    balance = add_row(abs(need_kw), abs(need_kw))
    add_column(iso.price_cap_per_mwh, np.inf, [balance])
    columns: dict[tuple[str, str], list[int]] = {}
    for feeder, book in books.items():
        whole = add_row(-np.inf, book.published.limit_kw(direction))
        for aggregator, bid in book.bids.items():
            part = add_row(-np.inf, bid.part_kw(direction))
            rows = [balance] if iso.ignore_range else [balance, whole, part]
            columns[feeder, aggregator] = [
                add_column(offer.price_per_mwh, offer.room_kw(direction), rows)
                for offer in bid.offers
            ]
    lp.run()
    if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise SolverError(
            f"HiGHS could not clear the market ({lp.modelStatusToString(lp.getModelStatus())}). "
            "Check the size of the need and of the prices."
        )
    solution = lp.getSolution()
    cleared_kw = SIGN[direction] * np.maximum(solution.col_value, 0.0)
    awards = {}
    for feeder, book in books.items():
        dp_kw = {name: float(cleared_kw[columns[feeder, name]].sum()) for name in book.bids}
        awards[feeder] = Award(
            interval=book.published.interval,
            total_kw=sum(dp_kw.values()),
            dp_kw=dp_kw,
            need_kw=need_kw,
            price_per_mwh=solution.row_dual[balance] if need_kw else None,
        )
    return awards


def stress(book: Book, direction: Direction, ignore_range: bool) -> Award:
    """Award the whole range, and give each aggregator its devices' share of the worst split.

    That split may use less than the range: moving further would relieve the binding voltage.
    """
    sign, published = SIGN[direction], book.published
    room_kw = {name: bid.room_kw(direction) for name, bid in book.bids.items()}
    offered_kw = sum(room_kw.values())
    size_kw = offered_kw if ignore_range else published.limit_kw(direction)
    worst = None if ignore_range else published.worst_split(direction)
    if worst is None:
        share = min(size_kw / offered_kw, 1.0) if offered_kw else 0.0
        dp_kw = {name: sign * share * kw for name, kw in room_kw.items()}
    else:
        dp_kw = {
            name: sum(worst.get(offer.resource, 0.0) for offer in bid.offers)
            for name, bid in book.bids.items()
        }
    return Award(interval=published.interval, total_kw=sign * size_kw, dp_kw=dp_kw)
