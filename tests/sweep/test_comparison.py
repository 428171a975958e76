import pandas as pd
import pytest
from matplotlib.figure import Figure

from dss_flexbound import InputError
from dss_flexbound.report.comparison import plot_sweep, sweep_figure

COLUMNS = ["feeder", "mode", "penetration", "status", "dp_minus_kw", "dp_plus_kw"]


def table(*rows):
    return pd.DataFrame(rows, columns=COLUMNS).assign(available_minus_kw=-50, available_plus_kw=200)


def spans(ax):
    return [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in ax.containers[-1]]


def test_one_feeder_is_drawn_in_kw_at_the_median_of_its_checked_seeds():
    seeds = [("a", "pf", 0.5, "secure", -kw, 2 * kw) for kw in (10, 20, 45)]
    ax = Figure().add_subplot()
    plot_sweep(table(*seeds, ("a", "pf", 0.5, "unverified", -50, 200)), ax)
    assert spans(ax) == [(-20, 40)]
    assert [lines.get_segments()[0][:, 0].tolist() for lines in ax.collections] == [
        [-45, -10],
        [20, 90],
    ]
    assert "no checked range" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_several_feeders_are_drawn_as_shares_under_their_plain_names():
    figure = sweep_figure(
        table(("$_$", "q", 0, "secure", -25, 50), ("b", "q", 0, "degraded", 0, 200))
    )
    figure.draw_without_rendering()
    assert spans(figure.axes[0]) == [(-50, 25), (0, 100)]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["$_$", "b"]


def test_another_table_is_refused():
    with pytest.raises(InputError, match="no column mode"):
        plot_sweep(pd.DataFrame({"feeder": ["a"]}), Figure().add_subplot())
