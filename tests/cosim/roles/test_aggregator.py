from random import Random

import pytest
from cosim.samples import published, study

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.messages import Bid, Offer
from dss_flexbound.cosim.roles.aggregator import check_portfolio, make_bid, split_award

BID = Bid(
    interval=3,
    part_up_kw=50,
    part_down_kw=80,
    offers=[
        Offer(resource="PVSystem.a", up_kw=60, down_kw=40, price_per_mwh=20),
        Offer(resource="PVSystem.b", up_kw=30, down_kw=30, price_per_mwh=30),
        Offer(resource="Load.c", up_kw=10, down_kw=10, price_per_mwh=10),
    ],
)


def test_the_first_match_owns_a_device_and_parts_follow_room():
    plan = study()
    solar, demand = (make_bid(plan, spec, "town", published()) for spec in plan.aggregators)
    assert [offer.resource for offer in solar.offers] == ["PVSystem.a", "PVSystem.b"]
    assert [offer.resource for offer in demand.offers] == ["Load.c"]
    assert (solar.part_up_kw, solar.part_down_kw) == pytest.approx((45, 70))
    assert (demand.part_up_kw, demand.part_down_kw) == pytest.approx((5, 10))


def test_devices_that_nobody_owns_take_no_part_of_the_range():
    plan = study(aggregators=[{"name": "solar", "resources": ["PVSystem.*"]}])
    bid = make_bid(plan, plan.aggregators[0], "town", published())
    assert (bid.part_up_kw, bid.part_down_kw) == pytest.approx((50, 70))


@pytest.mark.parametrize(
    ("strategy", "award_kw", "expected"),
    [
        ("proportional", 50, [30, 15, 5]),
        ("proportional", -40, [-20, -15, -5]),
        ("cheapest", 50, [40, 0, 10]),
        ("cheapest", -60, [-40, -10, -10]),
        ("worst", 40, [0, 30, 10]),
        ("worst", 20, [0, 15, 5]),
        ("worst", 50, [10, 30, 10]),
        ("worst", -40, [-20, -15, -5]),
    ],
)
def test_splits_by_hand(strategy, award_kw, expected):
    dp_kw = split_award(strategy, award_kw, BID, published(), Random(0)).dp_kw
    assert [dp_kw.get(offer.resource, 0) for offer in BID.offers] == pytest.approx(expected)


@pytest.mark.parametrize("strategy", ["proportional", "cheapest", "random", "worst"])
def test_every_split_delivers_what_it_can_within_each_device(strategy):
    rng = Random(1)
    for award_kw in [0, 100, -80, *(rng.uniform(-120, 120) for _ in range(100))]:
        dp_kw = split_award(strategy, award_kw, BID, published(), rng).dp_kw
        assert sum(dp_kw.values()) == pytest.approx(min(max(award_kw, -80), 100))
        for offer in BID.offers:
            move_kw = dp_kw.get(offer.resource, 0)
            assert move_kw * award_kw >= 0
            assert -offer.down_kw - 1e-9 <= move_kw <= offer.up_kw + 1e-9


def test_the_random_split_follows_its_seed():
    first, again, other = (
        split_award("random", 50, BID, published(), Random(n)) for n in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [("Load.*", "PV.*", "'PV.\\*' matches no resource"), ("*", "Load.c", "listed earlier")],
)
def test_an_aggregator_without_devices_is_refused(first, second, message):
    owners = [{"name": "a", "resources": [first]}, {"name": "b", "resources": [second]}]
    plan = study(aggregators=owners)
    with pytest.raises(InputError, match=message):
        check_portfolio(plan, plan.aggregators[1], {"town": published()})
