"""What the commands say of the tutorial's feeder is true of it, and names what it counts."""

from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from small_feeders import two_bus

import dss_flexbound as fb
from dss_flexbound.cli import main, verdict_text
from dss_flexbound.report import plates
from dss_flexbound.report.wording import heading_of, remedies_of, warnings_of

NETWORK = Path(__file__).resolve().parents[2] / "feeders" / "ieee13" / "Network.dss"


@pytest.fixture(scope="module")
def stock():
    return fb.solve(NETWORK)


def with_options(result, **options):
    return result.model_copy(update={"options": fb.Options(**options)})


def test_a_node_is_blamed_only_for_the_direction_that_it_limits(stock):
    assert ("rg60.3", "down") in [(each.name, each.direction) for each in stock.binding]
    assert fb.solve(NETWORK, ignore="rg60").dp_minus_kw == pytest.approx(stock.dp_minus_kw, abs=0.1)
    assert stock.advice[0].startswith("rg60.3") and stock.advice[0].endswith("693.2 kW up.")


def test_the_tiny_allowance_that_is_advised_frees_the_direction(stock, tmp_path):
    text = " ".join(CliRunner().invoke(main, ["solve", str(NETWORK)]).stdout.split())
    page = fb.write_report(stock, tmp_path / "stock.html", figures=False).read_text("utf-8")
    for each in (text, page):
        assert "(--allowance 0.0001)" in each and "--reactive-reserve" not in each
    freed = fb.solve(NETWORK, allowance=0.0001)
    assert freed.limited_by("up") == "v_max at 675.2" and not freed.advice


@pytest.mark.parametrize("options", [{"strict": True}, {"allowance": 0.0002}])
def test_no_allowance_is_advised_where_it_cannot_help(stock, options):
    remedies = " ".join(remedies_of(with_options(stock, **options)))
    assert "--limit" in remedies and "--allowance" not in remedies


def test_a_reserve_is_advised_and_a_mode_acts_only_with_an_inverter(stock):
    roof = stock.resources[0].model_copy(update={"name": "PVSystem.roof", "setpoint": 0.0})
    sunny = stock.model_copy(update={"resources": (roof,)})
    assert "--reactive-reserve" in " ".join(remedies_of(sunny))
    idle = "No inverter takes part, so --mode voltvar does nothing."
    assert idle in warnings_of(with_options(stock, mode="voltvar"))
    assert idle not in warnings_of(with_options(sunny, mode="voltvar"))
    assert "inverter" not in " ".join(warnings_of(stock))


def test_inspect_tells_of_a_rise_that_is_too_small_for_a_violation():
    text = " ".join(fb.inspect(NETWORK).limited_by)
    assert "rg60.3, already out of limits, gets 0.00004 pu worse" in text
    assert "no limit breaks" not in text
    assert "leaves the deadband (band_low) of RegControl.reg_a" in text
    assert "no limit breaks" in " ".join(fb.inspect(NETWORK, allowance=0.0001).limited_by)


@pytest.mark.parametrize(("source_pu", "is_close"), [(1.0498, True), (1.04, False), (1.06, False)])
def test_inspect_names_a_node_that_starts_at_its_limit(write_script, source_pu, is_close):
    found = fb.inspect(write_script(two_bus(source_pu=source_pu)))
    assert any("before any dispatch: end." in line for line in found.limited_by) == is_close


def test_pictures_name_a_node_once_and_promise_no_inverter(stock):
    for plot in (fb.plot_map, fb.plot_profile):
        plot(stock, ax := Figure().subplots())
        assert sorted(each.get_text() for each in ax.texts) == ["611.3", "rg60.3"]
    (caption,) = (each.caption for each in plates.of_snapshot(stock) if each.title == "Map")
    assert "inverter" not in caption


def test_a_verdict_says_what_it_counts(stock):
    verdict = fb.verify(NETWORK, stock.model_copy(update={"dp_minus_kw": -300}))
    text = " ".join(verdict_text.describe(verdict, None))
    assert f"elements that a split takes past a promised limit: {verdict.violations}." in text
    assert f"already out: {verdict.violations + len(stock.already_out_of_limits)}." in text


def test_optimal_controls_read_as_chosen(stock):
    assert "chosen controls" in heading_of(with_options(stock, controls="optimal"))
    assert "live controls" in heading_of(with_options(stock, controls="live"))
