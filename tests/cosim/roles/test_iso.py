import json
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest
from cosim.samples import published, study

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.link import Link
from dss_flexbound.cosim.market.nodal import _one_way
from dss_flexbound.cosim.results.folder import recording
from dss_flexbound.cosim.roles.aggregator import make_bid
from dss_flexbound.cosim.roles.iso_federate import play_iso
from dss_flexbound.cosim.runtime.launcher import launch
from dss_flexbound.cosim.study_file import load_study

PJM = Path(str(files("dss_flexbound.feeders") / "pjm5"))
OWNERS = [
    {"name": "solar", "resources": ["PVSystem.*"], "price_per_mwh": [10, 10]},
    {"name": "demand", "price_per_mwh": [50, 50]},
]


def on_pjm(bus=3, **iso):
    feeders = [{"name": "town", "model": "feeder.dss", "bus": bus, "copies": 100}]
    iso = {"case": PJM / "pjm5.m"} | iso
    return study(intervals=1, feeders=feeders, aggregators=OWNERS, iso=iso)


class Post(Link):
    """One interval's mail for the ISO, from a feeder that draws 200 kW."""

    def __init__(self, plan, load_va=200e3 + 50e3j, **texts):
        offered = published(interval=0)
        sent = {spec.name: make_bid(plan, spec, "town", offered) for spec in plan.aggregators}
        sent["range"] = offered
        self._texts = {name: message.model_dump_json() for name, message in sent.items()} | texts
        self._load_va, self._templates = load_va, {"range": "range", "bid": "bid"}

    def advance(self, interval, phase):
        self.interval = interval

    def texts(self, label, feeder, aggregator=""):
        text = self._texts[aggregator or label]
        return [] if text is None else [text]

    def load_va(self, label, feeder):
        return self._load_va

    def log(self, text):
        print(text)

    def send(self, label, value, feeder):
        self.award = value


def play(plan, out=None, **mail):
    post = Post(plan, **mail)
    play_iso(post, plan, out)
    return post.award


@pytest.mark.parametrize(
    ("iso", "solar_kw"), [({}, 45), ({"ignore_range": True}, 90), ({"ignore_bids": True}, 0)]
)
def test_bids_displace_the_marginal_generator(tmp_path, iso, solar_kw):
    """Bus 3's own generator, at 30 $/MWh, takes up any change there."""
    assert play(on_pjm(**iso), tmp_path).dp_kw == pytest.approx({"solar": solar_kw, "demand": 0})
    solar_mw = solar_kw / 10
    market = pd.read_csv(tmp_path / "market.csv").iloc[0]
    cost_per_h = 17479.897 + 30 * (20 - solar_mw) + 10 * solar_mw
    assert market.system_cost == pytest.approx(cost_per_h / 4)
    assert market.generation_mw + market.flexibility_mw == pytest.approx(1020)
    assert pd.read_csv(tmp_path / "awards.csv").revenue.tolist() == [30 * solar_mw / 4, 0]
    assert pd.read_csv(tmp_path / "prices.csv").load_mw.tolist() == [0, 300, 320, 400, 0]
    congested = pd.read_csv(tmp_path / "branches.csv").query("congestion_per_mwh > 0")
    assert congested[["branch", "flow_mw"]].to_numpy().tolist() == [[6, -240]]


def test_a_shortage_uses_the_whole_range_and_sheds_the_rest(tmp_path):
    assert play(on_pjm(load_scale=[3]), tmp_path).total_kw == pytest.approx(50)
    market = pd.read_csv(tmp_path / "market.csv").iloc[0]
    assert market.shed_mw == pytest.approx(3020 - 5 - market.generation_mw)
    assert market.shedding_cost == pytest.approx(market.shed_mw * 1000 / 4)


def test_a_surplus_is_awarded_down():
    assert play(on_pjm(load_scale=[0]), load_va=-200e3 + 0j).total_kw == pytest.approx(-80)


def test_opposite_moves_cancel():
    assert _one_way([6, 2, -4]) == [3, 1, 0]
    assert _one_way([2, -2]) == [0, 0]


@pytest.mark.parametrize(
    ("mail", "flag", "total_kw"),
    [
        ({"range": None}, "missing_range:town", 0),
        ({"range": "-1e49"}, "malformed_range:town", 0),
        ({"range": published(interval=7).model_dump_json()}, "late_range:town", 0),
        ({"solar": "{"}, "malformed_bid:solar/town", 0),
        ({"demand": None}, "missing_bid:demand/town", 45),
        (
            {
                "solar": json.dumps(
                    {"interval": 0, "part_up_kw": 1e30, "part_down_kw": 0, "offers": []}
                )
            },
            "malformed_bid:solar/town",
            0,
        ),
        ({"load_va": None}, "missing_baseline:town", 45),
        ({"load_va": complex("nan")}, "malformed_baseline:town", 45),
    ],
)
def test_bad_mail_is_flagged_and_left_out(tmp_path, mail, flag, total_kw):
    assert play(on_pjm(), tmp_path, **mail).total_kw == pytest.approx(total_kw)
    assert pd.read_csv(tmp_path / "market.csv")["flags"].tolist() == [flag]


@pytest.mark.parametrize("iso", [{"need_kw": [20]}, {"stress_test": True}])
def test_no_range_means_no_award_without_a_case_too(iso):
    assert play(study(intervals=1, iso=iso), range="[]").total_kw == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": None}, "needs a bus"),
        ({"bus": 9}, r"no bus 9 \(feeder 'town'\)"),
        ({"stress_test": True}, "clears no market"),
        ({"case": None, "need_kw": [1]}, r"need an \[iso\] case"),
    ],
)
def test_a_feeder_needs_its_place_on_the_case(changes, message):
    with pytest.raises(InputError, match=message):
        on_pjm(**changes).read_case()


def test_the_market_sees_the_feeders_real_load(tmp_path):
    day = load_study(PJM / "study.toml")
    noon = day.model_copy(update={"intervals": 1, "start_s": 43200, "feeders": day.feeders[:1]})
    with recording(noon, tmp_path) as folder:
        launch(noon, folder)
    row, market = (pd.read_csv(tmp_path / name).iloc[0] for name in ("intervals.csv", "market.csv"))
    assert market.load_mw == pytest.approx(1000 + 30 * row.baseline_load_kw / 1e3, abs=1e-3)
    assert market.flexibility_mw == pytest.approx(30 * row.dispatched_kw / 1e3, abs=1e-3)
    assert row.dispatched_kw > 0
    assert row.violations == 0
