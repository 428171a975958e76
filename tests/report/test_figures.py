"""Each figure draws the figures of its source, on the axis that it is given."""

import numpy as np
import pytest
from small_feeders import two_bus

import dss_flexbound as fb
from dss_flexbound.core.results.snapshot import Geography
from dss_flexbound.report.source import positions


@pytest.fixture
def run(stored):
    return fb.Run(stored / "run")


def heights(ax, label):
    (line, *_) = (each for each in ax.lines if each.get_label() == label)
    return line.get_ydata()


def test_range_through_time(run, ax):
    fb.plot_range(run, ax)
    # The need is ±5000 kW, which the range cuts to 525 and −475, and then ±30 kW.
    assert heights(ax, "dispatched")[::2] == pytest.approx([525, -475, 30, -30], abs=0.5)
    available, offered = (each.get_paths()[0].get_extents() for each in ax.collections)
    assert available.extents == pytest.approx([0, -600, 1, 600])
    assert offered.extents == pytest.approx([0, -475, 1, 525], abs=0.5)


def test_voltages_through_time_mark_violations(run, ax):
    run.intervals.loc[1, "violations"] = 3
    fb.plot_voltages(run, ax)
    assert heights(ax, "highest")[::2] == pytest.approx([1.05, 0.95, 1.003, 0.997], abs=1e-4)
    (shaded,) = ax.collections
    assert shaded.get_paths()[0].get_extents().intervalx == pytest.approx([0.25, 0.5])


def test_profile_and_linear_model(run, ax):
    fb.plot_profile(run, ax, direction="down")
    dots = [each.get_ydata() for each in ax.lines if len(each.get_ydata()) == 3]
    assert np.array(dots) == pytest.approx(np.repeat([[1.0], [0.95]], 3, axis=1), abs=1e-4)
    ax.clear()
    fb.plot_linearity(run, ax)
    # The linear model has v = 1 + 1e-4·p, so 1.0525 pu at 525 kW.
    assert ax.lines[0].get_xydata()[0] == pytest.approx([1.05, 1.0525], abs=1e-4)


def test_balancing_prices_and_revenues(run, ax):
    fb.plot_prices(run, ax)
    assert heights(ax, "balancing price")[::2] == pytest.approx([1000, 1000, 10, 10])
    ax.clear()
    fb.plot_revenues(run, ax)
    # A quarter of an hour each: 525 and 475 kW at the cap, and twice 30 kW at 10 per MWh.
    assert ax.lines[0].get_ydata() == pytest.approx([0, 131.25, 250, 250.075, 250.15], abs=0.1)


def test_nodal_prices_and_revenues(stored, ax):
    run = fb.Run(stored / "market")
    fb.plot_prices(run, ax)
    at_bus = run.prices[run.prices.bus == 4].price_per_mwh
    assert heights(ax, "bus 4")[::2] == pytest.approx(list(at_bus))
    ax.clear()
    fb.plot_revenues(run, ax)
    totals = run.awards.groupby("aggregator", sort=False).revenue.sum()
    assert totals.any()
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(list(totals))


def test_map_places_setpoints_and_binding_nodes(write_script, ax):
    script = write_script(two_bus(x_ohm=10, kva=1200) + "SetBusXY source 10 20\nSetBusXY end 50 30")
    result = fb.solve(script, mode="q", v_min_pu=0.98, v_max_pu=1.02)
    fb.plot_map(result, ax)
    lines, inverters = ax.collections
    assert lines.get_segments()[0].tolist() == [[50, 30], [10, 20]]
    assert inverters.get_offsets().tolist() == [[50, 30]]
    assert inverters.get_array().tolist() == [result.resources[0].setpoint]
    assert [list(heights(ax, f"binds {way}")) for way in ("up", "down")] == [[30], [30]]


def chain(*xy):
    count = len(xy)
    return Geography(
        buses=tuple(map(str, range(count))),
        parent=tuple(range(-1, count - 1)),
        loops=(),
        distance=tuple(range(count)),
        distance_unit=None,
        xy=xy,
        inverter_bus={},
    )


def test_buses_without_coordinates_go_to_the_one_before():
    far = positions(chain(None, (900, 900), (0, 0), (910, 905), None))
    assert far.tolist() == [[900, 900]] * 3 + [[910, 905]] * 2
    assert positions(chain((0, 0), (1, 0), (2, 1)))[0].tolist() == [0, 0]
    assert positions(chain((0, 0), (0, 0), None)) is None


def test_what_cannot_be_drawn_is_named(run, stored, ax):
    result = fb.Result.read(stored / "result.json")
    for draw, message in [
        (lambda: fb.plot_map(result, ax), "no bus coordinates"),
        (lambda: fb.plot_prices(result, ax), "from a Result"),
        (lambda: fb.plot_range(str(stored / "run"), ax), "from a str"),
        (lambda: fb.plot_range(run, ax, "city"), "feeder='town'"),
        (lambda: fb.plot_profile(result, ax, direction="sideways"), "'up' or 'down'"),
        (lambda: fb.plot_profile(result.model_copy(update={"snapshot": None}), ax), "no node"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            draw()
