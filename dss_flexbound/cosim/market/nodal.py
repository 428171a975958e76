"""The nodal market: feeders' loads and bids on a transmission case."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.model.direction import SIGN
from dss_flexbound.cosim.market.copper_plate import Book, balancing_need_kw, decide_awards
from dss_flexbound.cosim.messages import Award, Generation
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.transmission.case import Case
from dss_flexbound.cosim.transmission.opf import Block, Optimum, solve_opf


@dataclass(frozen=True)
class Clearing:
    """One interval of the market."""

    interval: int
    load_mw: dict[int, float]
    """By bus, with the feeders' baselines."""
    optimum: Optimum
    awards: dict[str, Award]
    """By feeder, for one of its copies."""
    bid_cost_per_h: dict[tuple[str, str], float]
    """By feeder and aggregator: what the cleared offers ask, over all copies."""


def clear_nodal(
    study: Study,
    case: Case,
    interval: int,
    books: Mapping[str, Book],
    baseline_kw: Mapping[str, float],
) -> Clearing:
    """Clear the bids against the case's generators. A feeder without a book is only a load."""
    feeder_mw = {feeder: kw / 1e3 for feeder, kw in baseline_kw.items()}
    load_mw = {bus: s.real for bus, s in bus_loads_mva(study, case, interval, feeder_mw).items()}
    if study.iso.stress_test:
        return _stress(study, case, interval, books, load_mw)
    blocks, caps_mw, bidders = _blocks(study, books)
    optimum = solve_opf(case, load_mw, study.iso.price_cap_per_mwh, blocks, caps_mw)
    awards = {}
    bid_cost_per_h: dict[tuple[str, str], float] = {}
    for feeder in study.feeders:
        assert feeder.bus is not None
        dp_kw = {each.name: 0.0 for each in study.aggregators_on(feeder.name)}
        bid_cost_per_h |= {(feeder.name, name): 0.0 for name in dp_kw}
        own = [at for at, bidder in enumerate(bidders) if bidder[0] == feeder.name]
        moves_mw = _one_way([blocks[at].sign * optimum.cleared_mw[at] for at in own])
        for at, move_mw in zip(own, moves_mw, strict=True):
            dp_kw[bidders[at][1]] += move_mw * 1e3 / feeder.copies
            bid_cost_per_h[bidders[at]] += abs(move_mw) * blocks[at].price_per_mwh
        awards[feeder.name] = Award(
            interval=interval,
            total_kw=sum(dp_kw.values()),
            dp_kw=dp_kw,
            price_per_mwh=optimum.price_per_mwh[feeder.bus],
        )
    return Clearing(interval, load_mw, optimum, awards, bid_cost_per_h)


def bus_loads_mva(
    study: Study, case: Case, interval: int, feeder_mva: Mapping[str, complex]
) -> dict[int, complex]:
    """The case's loads by the profile, the need in proportion to them, and the feeders' copies."""
    profile = study.iso.load_scale
    scale = profile[int(study.clock_s(interval) // study.iso.need_step_s) % len(profile)]
    weights = np.maximum(list(case.load_mw.values()), 0.0)
    shares = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    need_mw = balancing_need_kw(study, interval) / 1e3
    load_mva = {
        bus: complex(scale * mw + share * need_mw, scale * case.load_mvar[bus])
        for (bus, mw), share in zip(case.load_mw.items(), shares.tolist(), strict=True)
    }
    for feeder in study.feeders:
        assert feeder.bus is not None
        load_mva[feeder.bus] += feeder.copies * feeder_mva[feeder.name]
    return load_mva


def generation_of(interval: int, optimum: Optimum) -> Generation:
    unserved_mw = {bus: mw - optimum.spilled_mw[bus] for bus, mw in optimum.shed_mw.items()}
    return Generation(
        interval=interval,
        generation_mw=optimum.generation_mw.tolist(),
        dc_line_mw=optimum.dc_line_mw.tolist(),
        unserved_mw={bus: mw for bus, mw in unserved_mw.items() if mw},
    )


def _stress(
    study: Study, case: Case, interval: int, books: Mapping[str, Book], load_mw: dict[int, float]
) -> Clearing:
    """The awards are those of the stress test, and the generators make room for them."""
    nothing = Award(interval=interval, total_kw=0.0, dp_kw={})
    awards = dict.fromkeys(study.names("grid"), nothing) | decide_awards(study, interval, books)
    left_mw = dict(load_mw)
    for feeder in study.feeders:
        assert feeder.bus is not None
        left_mw[feeder.bus] -= feeder.copies * sum(awards[feeder.name].dp_kw.values()) / 1e3
    optimum = solve_opf(case, left_mw, study.iso.price_cap_per_mwh)
    free = {(feeder, name): 0.0 for feeder, award in awards.items() for name in award.dp_kw}
    return Clearing(interval, load_mw, optimum, awards, free)


def _blocks(
    study: Study, books: Mapping[str, Book]
) -> tuple[list[Block], list[float], list[tuple[str, str]]]:
    """Each offer either way, the ranges and parts that cap them, and whose each one is."""
    blocks, bidders = [], []
    caps_mw: list[float] = []
    for feeder in study.feeders:
        if study.iso.ignore_bids or (book := books.get(feeder.name)) is None:
            continue
        assert feeder.bus is not None
        mw_per_kw = feeder.copies / 1e3
        for direction, sign in SIGN.items():
            whole = len(caps_mw)
            caps_mw.append(book.published.limit_kw(direction) * mw_per_kw)
            for aggregator, bid in book.bids.items():
                caps = () if study.iso.ignore_range else (whole, len(caps_mw))
                caps_mw.append(bid.part_kw(direction) * mw_per_kw)
                for offer in bid.offers:
                    size_mw = offer.room_kw(direction) * mw_per_kw
                    blocks.append(Block(feeder.bus, sign, size_mw, offer.price_per_mwh, caps))
                    bidders.append((feeder.name, aggregator))
    return blocks, caps_mw, bidders


def _one_way(moves_mw: list[float]) -> list[float]:
    """Cancel a feeder's opposite moves, and keep their sum.

    No offer asks less than nothing, so that never costs more: the result is still optimal, at the
    same prices, and the one-direction rule needs no binary variable.
    """
    net_mw = sum(moves_mw)
    kept = [mw if mw * net_mw > 0 else 0.0 for mw in moves_mw]
    share = net_mw / sum(kept) if any(kept) else 0.0
    return [mw * share for mw in kept]
