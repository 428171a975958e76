"""What an aggregator decides: its bid, and how it splits an award. It knows nothing of the grid."""

from collections.abc import Mapping
from random import Random

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.direction import SIGN, Direction
from dss_flexbound.cosim.messages import Bid, Dispatch, Offer, Range
from dss_flexbound.cosim.study import AggregatorSpec, Strategy, Study, matches


def check_portfolio(study: Study, spec: AggregatorSpec, ranges: Mapping[str, Range]) -> None:
    """Refuse patterns that select nothing: a typo would else shrink the market unnoticed."""
    devices = [(feeder, each.name) for feeder in ranges for each in ranges[feeder].resources]
    for pattern in spec.resources:
        if not any(matches(name, pattern) for _, name in devices):
            raise InputError(
                f"The pattern {pattern!r} matches no resource. "
                f"Names look like '{devices[0][1]}', and * stands for any text."
            )
    if not any(study.owner(feeder, name) == spec.name for feeder, name in devices):
        raise InputError(
            "Aggregators listed earlier own all the resources that this one names, or a resource "
            "table withholds them. Narrow their `resources`, or name this one in the table."
        )


def make_bid(study: Study, spec: AggregatorSpec, feeder: str, published: Range) -> Bid:
    """Offer every device. The range is shared out in proportion to the owners' room."""
    offers, owned_up_kw, owned_down_kw = [], 0.0, 0.0
    for device in published.resources:
        owner = study.owner(feeder, device.name)
        if owner is None:
            continue
        up_kw = max(device.p_max_kw - device.p_kw, 0.0)
        down_kw = max(device.p_kw - device.p_min_kw, 0.0)
        owned_up_kw += up_kw
        owned_down_kw += down_kw
        if owner == spec.name:
            price = study.terms(feeder, device.name).price_per_mwh
            if price is None:
                price = Random(f"{study.seed}/{feeder}/{device.name}").uniform(*spec.price_per_mwh)
            offers.append(
                Offer(resource=device.name, up_kw=up_kw, down_kw=down_kw, price_per_mwh=price)
            )

    def part_kw(direction: Direction, owned_kw: float) -> float:
        own_kw = sum(offer.room_kw(direction) for offer in offers)
        return own_kw * min(published.limit_kw(direction) / owned_kw, 1.0) if own_kw else 0.0

    return Bid(
        interval=published.interval,
        part_up_kw=part_kw("up", owned_up_kw),
        part_down_kw=part_kw("down", owned_down_kw),
        offers=tuple(offers),
    )


def split_award(
    strategy: Strategy, award_kw: float, bid: Bid, published: Range, rng: Random
) -> Dispatch:
    """Deliver `award_kw` with the devices of `bid`, all moving the same way."""
    direction: Direction = "up" if award_kw > 0 else "down"
    sign, size_kw = SIGN[direction], abs(award_kw)
    names = [offer.resource for offer in bid.offers]
    room_kw = np.array([offer.room_kw(direction) for offer in bid.offers])
    match strategy:
        case "proportional":
            wish_kw = room_kw
        case "cheapest":
            order = np.argsort([offer.price_per_mwh for offer in bid.offers], kind="stable")
            wish_kw = np.empty_like(room_kw)
            wish_kw[order] = size_kw - (np.cumsum(room_kw[order]) - room_kw[order])
        case "random":
            wish_kw = room_kw * np.array([rng.random() for _ in names])
        case "worst":
            worst = published.worst_split(direction) or {}
            wish_kw = sign * np.array([worst.get(name, 0.0) for name in names])
    moves_kw = sign * _fit(np.clip(wish_kw, 0.0, room_kw), room_kw, size_kw)
    moved = {name: kw for name, kw in zip(names, moves_kw.tolist(), strict=True) if kw}
    return Dispatch(interval=bid.interval, dp_kw=moved)


def _fit(wish_kw: Floats, room_kw: Floats, size_kw: float) -> Floats:
    """Scale a wish down to `size_kw`, or top it up in proportion to the room that it leaves."""
    short_kw = size_kw - wish_kw.sum()
    if short_kw < 0:
        return wish_kw * (size_kw / wish_kw.sum())
    left_kw = room_kw - wish_kw
    if short_kw >= left_kw.sum():
        return room_kw
    return wish_kw + left_kw * (short_kw / left_kw.sum())
