from importlib.resources import files
from math import radians
from pathlib import Path

import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.transmission.matpower import read_case
from dss_flexbound.cosim.transmission.opf import solve_opf

PJM = Path(str(files("dss_flexbound.feeders") / "pjm5" / "pjm5.m"))


def solve(path):
    case = read_case(path)
    return solve_opf(case, case.load_mw, 1000)


def prices(optimum):
    return list(optimum.price_per_mwh.values())


def line(x=0.1, rating=0, tap=0, shift=0, status=1, angles="0 0"):
    return f"1 2 0 {x} 0 {rating} 0 0 {tap} {shift} {status} {angles}"


@pytest.fixture
def two_buses(tmp_path):
    """A generator at bus 1, 90 MW of load at bus 2, and a bus that is out of service."""

    def clear(*branches, limits="200 0", cost="2 0 0 2 10 0"):
        (tmp_path / "case.m").write_text(
            "mpc.baseMVA = 100; mpc.bus = [1, 3, 0, 0, 0; 2, 1, 90, 0, 0; 7, 4, 50, 0, 0];\n"
            f"mpc.gen = [1 0 0 0 0 1 ...\n100 1 {limits}]; mpc.gencost = [{cost}];\n"
            f"mpc.branch = [{';'.join(branches)}];"
        )
        return solve(tmp_path / "case.m")

    return clear


def test_the_five_bus_prices_are_the_published_ones():
    assert prices(solve(PJM)) == pytest.approx([16.98, 26.38, 30.00, 39.94, 10.00], abs=0.005)


@pytest.mark.parametrize(
    ("second", "flow_mw"),
    [
        (line(), 45),
        (line(tap=2), 30),
        (line(shift=3), 45 - 500 * radians(3)),
        (line(x=0), 90),
        (line(x=-0.4), -30),
    ],
)
def test_parallel_branches_share_the_flow(two_buses, second, flow_mw):
    assert two_buses(line(), second).flow_mw == pytest.approx([90 - flow_mw, flow_mw])


@pytest.mark.parametrize(
    ("branch", "served_mw"),
    [(line(rating=60), 60), (line(status=0), 0), (line(angles="-2 2"), 1000 * radians(2))],
)
def test_load_that_cannot_be_reached_is_shed_at_the_stated_price(two_buses, branch, served_mw):
    optimum = two_buses(branch)
    assert optimum.shed_mw == pytest.approx({1: 0, 2: 90 - served_mw})
    assert optimum.price_per_mwh[2] == pytest.approx(1000)


def test_output_that_nobody_takes_is_spilled(two_buses):
    optimum = two_buses(line(), limits="200 120")
    assert optimum.spilled_mw == pytest.approx({1: 30, 2: 0})
    assert prices(optimum) == pytest.approx([-1000, -1000])


@pytest.mark.parametrize(
    ("cost", "cost_per_h", "price"),
    [
        ("1 0 0 3 0 0 50 500 150 2500", 1300, 20),
        ("1 0 0 2 20 300 40 500 0 0", 1000, 10),
        ("2 0 0 4 0.001 0 5 7", 729 + 450 + 7, 29.3),
        ("2 0 0 1 7", 7, 0),
    ],
)
def test_costs_of_either_model(two_buses, cost, cost_per_h, price):
    optimum = two_buses(line(), cost=cost)
    assert optimum.generation_cost_per_h == pytest.approx(cost_per_h)
    assert prices(optimum) == pytest.approx([price, price], abs=1e-3)


def test_a_curved_cost_without_limits_is_priced_as_finely(two_buses):
    optimum = two_buses(line(), limits="Inf -Inf", cost="2 0 0 3 0.1 5 0")
    assert optimum.price_per_mwh[2] == pytest.approx(2 * 0.1 * 90 + 5, abs=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows(tmp_path, encoding):
    text = "% Süd\n" + PJM.read_text() + "%{\nmpc.gen = [];\n%}\n"
    (tmp_path / "case.m").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert prices(solve(tmp_path / "case.m")) == prices(solve(PJM))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mpc.gencost", "mpc.cost", "no mpc.gencost"),
        ("4  5  0.00297", "4  6  0.00297", "row 6 of mpc.branch names bus 6"),
        ("0.0304", "1/33", "row 2 of mpc.branch holds something other"),
        ("0.0304", "", "row 2 of mpc.branch has 12 columns"),
        ("520  0", "520  600", "row 3 of mpc.gen has Pmin above"),
        ("2  14  0", "3  -1  14  0", "row 1 of mpc.gencost is not convex"),
        ("2  14  0", "3  14  0", "fewer values"),
        ("% model", "mpc.bus(:, 3) = 0; %", "MATLAB code"),
        ("% model", "mpc.dcline = [1 2 1]; %", r"mpc\.dcline has fewer than 17"),
        ("% model", f"mpc.dcline = [1 9 {'1 ' * 15}]; %", "mpc.dcline names bus 9"),
        ("% model", f"mpc.dcline = [1 2 {'1 ' * 15}]; %", "LOSS1 below 1"),
    ],
)
def test_a_bad_case_names_its_fault(tmp_path, old, new, message):
    (tmp_path / "case.m").write_text(PJM.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_case(tmp_path / "case.m")
