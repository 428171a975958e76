import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from dss_flexbound import InputError, Result

FIGURES = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "paper_figures.py"))
plot_iterations, plot_worst_case = FIGURES["plot_iterations"], FIGURES["plot_worst_case"]
plot_node_extremes = FIGURES["plot_node_extremes"]


def span(down_kw, up_kw):
    return {"dp_minus_kw": down_kw, "dp_plus_kw": up_kw}


def iteration(followers, found):
    added = [{"name": "a.1", "direction": "up", "limit": "v_max"}] * followers
    return {"added": added, "range": found, "solver_seconds": 0.1, "gap": None}


def result_with(**record):
    data = {
        "status": "secure",
        "mode": "pf",
        "method": "duality",
        "v_min_pu": 0.9,
        "v_max_pu": 1.1,
        "available_plus_kw": 3000,
        "available_minus_kw": -2000,
        "solve_seconds": 1,
        "holds_after_controls": True,
        "binding": [],
        "resources": [],
        **span(-800, 900),
    }
    if record:
        empty = {"ending": "optimal", "worst_case": None, "iterations": []}
        data["duality"] = empty | {"deliverable": span(-800, 900)} | record
    return Result.model_validate_json(json.dumps(data))


def drawn(ax):
    return {line.get_label(): list(line.get_ydata()) for line in ax.lines}


def test_worst_case_is_drawn_in_mw_and_names_stay_text(ax):
    by_node = {"a.1": span(-100, 200), "$b^$.2": span(-2000, 0)}
    plot_worst_case(result_with(worst_case_by_node=by_node), ax)
    ax.figure.draw_without_rendering()
    assert drawn(ax)["Δp+"] == [0.2, 0]
    assert drawn(ax)["Δp−"] == [-0.1, -2]
    assert drawn(ax)["available"] == [3, 3]
    assert [each.get_text() for each in ax.get_xticklabels()] == list(by_node)


def test_iterations_count_followers_and_leave_a_gap_where_no_range_was_found(ax):
    steps = [iteration(2, span(-2000, 3000)), iteration(1, None)]
    plot_iterations(result_with(worst_case=span(-100, 0), iterations=steps), ax)
    np.testing.assert_array_equal(drawn(ax)["Δp−"], [-0.1, -2, np.nan])
    assert [each.get_text() for each in ax.get_xticklabels()] == ["worst case", "1 (2)", "2 (3)"]


def test_voltages_keep_their_labels(ax):
    plot_node_extremes(["a", "b"], np.array([1.0, 1.02]), np.array([1.01, 1.03]), 1.05, ax)
    assert drawn(ax) == {"linear": [1.0, 1.02], "OpenDSS": [1.01, 1.03], "limit": [1.05, 1.05]}


@pytest.mark.parametrize("plot", [plot_worst_case, plot_iterations])
def test_a_result_of_the_fast_method_is_refused(plot, ax):
    with pytest.raises(InputError, match="duality"):
        plot(result_with(), ax)


def test_a_worst_case_that_was_cut_short_is_refused(ax):
    with pytest.raises(InputError, match="time ran out"):
        plot_worst_case(result_with(ending="time_limit"), ax)
