"""The sweep file that the package ships."""

from pathlib import Path

from dss_flexbound.sweep.plan import load_plan


def test_it_names_both_feeders_in_three_modes_with_and_without_added_pv():
    plan = load_plan(Path(__file__).parents[2] / "feeders/sweep.toml")
    assert list(plan.feeders) == ["ieee13", "village"]
    assert len(plan.variants) == 3 * (1 + 2)  # Without added PV, the two seeds are one case.
