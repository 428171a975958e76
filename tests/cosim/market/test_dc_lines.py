from cmath import rect
from math import asin

import pandas as pd
import pytest
from cosim.samples import study

from dss_flexbound.cosim.market.nodal import clear_nodal
from dss_flexbound.cosim.results.ledger import Ledger
from dss_flexbound.cosim.transmission.ac import AcNetwork
from dss_flexbound.cosim.transmission.matpower import read_case
from dss_flexbound.cosim.transmission.opf import solve_opf


def link(ends="1 2", status=1, limits="-60 60", losses="0 0"):
    return f"{ends} {status} 0 0 0 0 1.01 1.03 {limits} -Inf Inf -Inf Inf {losses}"


@pytest.fixture
def case(tmp_path):
    """Power costs 10 $/MWh at bus 1, and 50 at bus 2, which draws 100 MW."""

    def read(*links, costs="", branch="", status=1):
        (tmp_path / "case.m").write_text(
            "mpc.baseMVA = 100; mpc.bus = [1 3 0 0 0; 2 1 100 0 0];\n"
            f"mpc.gen = [1 0 0 0 0 1 100 1 500 0; 2 0 0 0 0 1 100 {status} 500 0];\n"
            f"mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0]; mpc.branch = [{branch}];\n"
            f"mpc.dcline = [{';'.join(links)}]; mpc.dclinecost = [{costs}];"
        )
        return read_case(tmp_path / "case.m")

    return read


@pytest.mark.parametrize(
    ("links", "costs", "taken_mw", "cost_per_h", "price"),
    [
        ([link()], "", [60], 600 + 40 * 50, 50),
        ([link(losses="1 0.05")], "", [60], 600 + 44 * 50, 50),
        ([link(limits="0 Inf", losses="1 0.2")], "", [126.25], 1262.5, 10 / 0.8),
        # Backwards, the limit holds at the `to` end, which sends 60 MW.
        ([link("2 1", losses="0 0.2")], "", [-75], 600 + 25 * 50, 50),
        ([link("2 1", losses="3 0")], "", [-57], 600 + 43 * 50, 50),
        ([link("2 1", limits="-60 -20"), link("2 1", limits="5 9")], "", [-60, 5], 2800, 50),
        ([link(status=0), link()], "2 0 0 2 99 0; 2 0 0 2 7 3", [60], 2600 + 423, 50),
        ([link()], "2 0 0 3 0.5 0 0", [40], 400 + 3000 + 800, 50),
        ([link()], "1 0 0 3 -60 0 30 0 60 3000", [30], 300 + 3500, 50),
    ],
)
def test_the_market_sets_the_flow(case, links, costs, taken_mw, cost_per_h, price):
    joined = case(*links, costs=costs)
    optimum = solve_opf(joined, joined.load_mw, 1000)
    assert optimum.dc_line_mw == pytest.approx(taken_mw, abs=1e-3)
    assert optimum.generation_cost_per_h == pytest.approx(cost_per_h)
    assert optimum.price_per_mwh == pytest.approx({1: 10, 2: price})


def test_a_flow_that_nobody_takes_is_spilled(case):
    joined = case(link(limits="150 200"))
    assert solve_opf(joined, joined.load_mw, 1000).spilled_mw == pytest.approx({1: 0, 2: 50})


def test_both_ends_hold_their_voltage_in_ac(case):
    joined = case(link(losses="1 0.05"), branch="1 2 0 0.1 0 0 0 0 0 0 1", status=0)
    found = AcNetwork(joined).voltages([0], {2: 100 + 30j}, [60])
    # The DC line delivers 56 MW, which leaves 44 for the branch.
    expected = {1: 1.01, 2: rect(1.03, -asin(0.44 * 0.1 / 1.01 / 1.03))}
    assert found == pytest.approx(expected, abs=1e-9)


def test_the_ledger_shows_the_flow_and_its_losses(case, tmp_path):
    joined = case(link(status=0), link(losses="1 0.05"), branch="1 2 0 0.1 0 10 0 0 0 0 1")
    feeders = [{"name": "town", "model": "feeder.dss", "bus": 2}]
    plan = study(feeders=feeders, iso={"case": tmp_path / "case.m", "need_kw": [0]})
    Ledger(tmp_path, plan, joined).add(clear_nodal(plan, joined, 0, {}, {"town": 0}), [])
    rows = pd.read_csv(tmp_path / "branches.csv").iloc[:, 2:].to_numpy().tolist()
    assert rows == [[1, 1, 2, 10, 10, 40], [-2, 1, 2, 60, 60, 0.95 * 50 - 10]]
    market = pd.read_csv(tmp_path / "market.csv").iloc[0]
    assert (market.load_mw, market.generation_mw, market.congested_branches) == (104, 104, 2)
