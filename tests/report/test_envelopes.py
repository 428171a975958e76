"""The figures and the page of envelopes."""

import re

import numpy as np
import pytest
from click.testing import CliRunner
from sample_envelopes import street

from dss_flexbound import InputError, write_report
from dss_flexbound.cli import main
from dss_flexbound.core.results.envelope_folder import write_envelopes
from dss_flexbound.report.envelope_day import SHARES, plot_envelopes
from dss_flexbound.report.site_map import plot_sites
from dss_flexbound.report.wording import clock


def text_of(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page.read_text()).replace("&#39;", "'").split())


def test_the_day_has_a_row_for_each_site_from_the_source_outwards(ax):
    plot_envelopes(street(last="unverified"), ax, "export")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["near", "far", "shop"]
    assert ax.collections[0].get_array().tolist() == [[16, 10, 0], [8, 5, 0], [0, 0, 0]]
    assert ax.get_xlim() == (11.5, 13)


def test_shares_are_blank_without_capacity_and_between_intervals(ax):
    plot_envelopes(street(keep=slice(None, None, 2)), ax, "export", share=True)
    assert ax.collections[0].get_array().tolist() == [[0.8, None, 1], [0.8, None, 1], [None] * 3]


@pytest.mark.parametrize(
    ("keep", "axis", "ends"),
    [(slice(2), 1, {"export": 24, "import": -8}), (slice(1, 2), 0, {"export": 10, "import": -4})],
)
def test_sums_through_time_or_bars_of_one_interval(ax, keep, axis, ends):
    plot_envelopes(street(keep=keep), ax)
    drawn = {each.get_label(): each.get_paths()[0].vertices[:, axis] for each in ax.collections}
    assert {flow: max(drawn[flow], key=abs) for flow in ends} == ends


@pytest.mark.parametrize(
    ("placed", "mid", "end"), [(True, (20, 10), (30, 15)), (False, (2, -1), (3, -0.5))]
)
def test_the_map_or_a_diagram_shows_the_interval_that_holds_back_most(ax, placed, mid, end):
    plot_sites(street(placed=placed), ax)
    dots = [
        (tuple(at), tuple(colour))
        for each in ax.collections[1:]
        for at, colour in zip(each.get_offsets().tolist(), each.get_facecolors(), strict=True)
    ]
    assert dots == [(mid, SHARES(0.5)), (end, SHARES(0.5)), (end, SHARES(np.nan))]
    (binding,) = (line for line in ax.lines if line.get_label() == "reaches a limit")
    assert binding.get_xydata().tolist() == [list(end)]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot_envelopes("folder", ax), "cannot be drawn from a str"),
        (lambda ax: plot_envelopes(street(), ax, "up"), "not 'up'"),
        (lambda ax: plot_envelopes(street(), ax, share=True), "for one flow"),
        (lambda ax: plot_sites(street(), ax, time_s=12), "No interval starts at 12 s"),
        (lambda ax: plot_sites(street().model_copy(update={"geography": None}), ax), "no buses"),
    ],
)
def test_what_cannot_be_drawn_is_refused(ax, draw, message):
    with pytest.raises(InputError, match=message):
        draw(ax)


def test_report_redraws_the_page_of_a_folder(tmp_path):
    write_envelopes(street(), tmp_path)
    assert CliRunner().invoke(main, ["report", str(tmp_path)]).exit_code == 0
    text = text_of(tmp_path / "report.html")
    for expected in (
        "The envelopes are secure",
        "Export allowed 34.5 kWh 77% of the sites' capacity of 45.0 kWh.",
        "in 2 intervals, and most at 12:00: 15.0 kW at 2 sites.",
        "Import allowed 12.0 kWh 100%",
        "Map of export at 12:00",
        "end.1 v_max 1.0500 2",
        "near 23.0 (77%) 3.0 (100%) far 11.5 (77%) 3.0 (100%) shop 0.0 6.0 (100%)",
        "total: 21.0 kW. Each site gets at least 1.00 kW and 10% of its capacity. "
        "Losing most: far (5.00 kW).",
    ):
        assert expected in text
    assert "costs in import" not in text
    assert "all devices move the same way" not in text


def test_an_edited_table_is_not_called_secure(tmp_path):
    write_envelopes(street(), tmp_path)
    table = tmp_path / "envelopes.csv"
    for source in (table, tmp_path / "envelopes.json"):
        assert "are secure" in text_of(write_report(source, figures=False))
    table.write_bytes(table.read_bytes().replace(b",16", b",19"))
    assert "These limits are not checked" in text_of(write_report(tmp_path, figures=False))
    (tmp_path / "envelopes.json").unlink()
    assert "These limits are not checked" in text_of(write_report(table))


def test_an_interval_that_did_not_pass_allows_nothing(tmp_path):
    text = text_of(write_report(street(last="unverified"), tmp_path / "a.html", figures=False))
    assert "Some intervals have no secure envelopes" in text
    assert "No limits passed the check at 12:30." in text
    assert "Export allowed 19.5 kWh" in text

    alone = street(last="infeasible", keep=slice(2, 3))
    text = text_of(write_report(alone, tmp_path / "a.html"))
    assert "No secure envelopes were found" in text
    assert "passed the check" not in text


def test_the_clock():
    assert [clock(s) for s in (0, 3690, 86400)] == ["0:00", "1:01:30", "0:00 on day 2"]
    assert clock(86400, is_end=True) == "24:00"
