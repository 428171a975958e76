import pytest
from cosim.samples import published, study

from dss_flexbound.cosim.market.copper_plate import Book, balancing_need_kw, decide_awards
from dss_flexbound.cosim.roles.aggregator import make_bid

OWNERS = [
    {"name": "solar", "resources": ["PVSystem.*"], "price_per_mwh": [10, 10]},
    {"name": "demand", "price_per_mwh": [50, 50]},
]


def award(interval=0, **iso):
    plan = study(aggregators=OWNERS, iso=iso)
    bids = {spec.name: make_bid(plan, spec, "town", published()) for spec in plan.aggregators}
    return decide_awards(plan, interval, {"town": Book(published(), bids)})["town"]


@pytest.mark.parametrize(
    ("iso", "solar_kw", "demand_kw", "price"),
    [
        ({"need_kw": [20]}, 20, 0, 10),
        ({"need_kw": [47]}, 45, 2, 50),
        ({"need_kw": [500]}, 45, 5, 1000),
        ({"need_kw": [-75]}, -70, -5, 50),
        ({"need_kw": [0]}, 0, 0, None),
        ({"need_kw": [500], "price_cap_per_mwh": 30}, 45, 0, 30),
        ({"need_kw": [95], "ignore_range": True}, 90, 5, 50),
    ],
)
def test_clearing_follows_the_merit_order(iso, solar_kw, demand_kw, price):
    result = award(**iso)
    assert result.dp_kw == pytest.approx({"solar": solar_kw, "demand": demand_kw})
    assert result.total_kw == pytest.approx(solar_kw + demand_kw)
    assert result.price_per_mwh == pytest.approx(price)


def test_the_range_holds_when_a_bid_overstates_its_part():
    plan = study(aggregators=OWNERS, iso={"need_kw": [500]})
    bid = make_bid(plan, plan.aggregators[0], "town", published())
    book = Book(published(), {"solar": bid.model_copy(update={"part_up_kw": 90})})
    assert decide_awards(plan, 0, {"town": book})["town"].total_kw == pytest.approx(50)


@pytest.mark.parametrize(
    ("interval", "ignore_range", "total_kw", "solar_kw", "demand_kw"),
    [(0, False, 50, 30, 10), (1, False, -80, -70, -10), (2, True, 100, 90, 10)],
)
def test_the_stress_test_shares_out_the_worst_split(
    interval, ignore_range, total_kw, solar_kw, demand_kw
):
    result = award(interval, stress_test=True, ignore_range=ignore_range)
    assert result.total_kw == total_kw
    assert result.dp_kw == pytest.approx({"solar": solar_kw, "demand": demand_kw})


def test_the_need_follows_the_clock_and_repeats():
    plan = study(start_s=1800, iso={"need_kw": [1, -2]})
    assert [balancing_need_kw(plan, k) for k in range(7)] == [1, 1, -2, -2, -2, -2, 1]


def test_the_noise_follows_the_seed():
    plans = [study(seed=seed, iso={"need_noise_kw": 10}) for seed in (1, 1, 2)]
    first, again, other = (balancing_need_kw(plan, 5) for plan in plans)
    assert first == again != other
