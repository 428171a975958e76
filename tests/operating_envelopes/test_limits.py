"""`envelopes` on resistive feeders whose limits follow by hand."""

import numpy as np
import opendssdirect
import pytest

from dss_flexbound import InputError, envelopes, verify

ENDS = ["Set VoltageBases=[10]", "CalcVoltageBases", "Solve"]
BAND = "kV=10 Vminpu=0.5 Vmaxpu=1.5"


def feeder(lines, sites, source_pu=1.0, more=()):
    """Lines are (from, to, ohm), and sites (bus, PV kW, load kW). All is three-phase, at 10 kV."""
    text = [f"New Circuit.hand basekV=10 pu={source_pu} bus1=source Z1=[0 1e-6] Z0=[0 1e-6]"]
    text += [
        f"New Line.{end} bus1={start} bus2={end} R1={ohm} R0={ohm} X1=1e-6 X0=1e-6 C1=0 C0=0"
        for start, end, ohm in lines
    ]
    for bus, pv_kw, load_kw in sites:
        text.append(f"New PVSystem.{bus} bus1={bus} {BAND} Pmpp={pv_kw} kVA={pv_kw}")
        text.append(f"New Load.{bus} bus1={bus} {BAND} kW={load_kw} kvar=0")
    return "\n".join([*text, *more, *ENDS])


def limits(found, side="export_kw", interval=0):
    return list(getattr(found.intervals[interval].limits, side).values())


# Through 10 ohm, P = v·(v − 1)·10,000 kW: 525 kW out gives 1.05 pu, and 475 kW in 0.95 pu.
def test_one_site_gets_what_takes_it_to_each_limit(write_script):
    path = write_script(feeder([("source", "a", 10)], [("a", 2000, 400)]))
    found = envelopes(path, load_flex=1)
    assert limits(found) == pytest.approx([525], abs=0.5)
    assert limits(found, "import_kw") == pytest.approx([475], abs=0.5)
    # The operating point is far above the limit, which excuses nothing.
    assert found.intervals[0].status == "secure"
    assert {each.limit for each in found.intervals[0].binding} == {"v_max", "v_min"}


def test_a_strong_network_allows_the_capacity_and_needs_no_kvar(write_script):
    found = envelopes(write_script(feeder([("source", "a", 1)], [("a", 300, 100)])), mode="q")
    assert (limits(found), limits(found, "import_kw")) == ([300], [pytest.approx(120)])
    assert found.intervals[0].setpoints == {"PVSystem.a": 0}
    assert not found.intervals[0].other_rules


TWO_BRANCHES = feeder(
    [("source", "a", 10), ("source", "b", 5), ("source", "c", 1)],
    [("a", 1000, 10), ("b", 2000, 10), ("c", 100, 10)],
)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("proportional", [525, 1050, 52.5]),
        ("equal", [525, 525, 100]),
        ("max-min", [525, 1050, 100]),
        ("total", [525, 1050, 100]),
    ],
)
def test_the_rules_on_separate_branches(write_script, rule, expected):
    found = envelopes(write_script(TWO_BRANCHES), fairness=rule)
    assert limits(found) == pytest.approx(expected, rel=2e-3)
    others = found.intervals[0].other_rules
    assert rule not in others and len(others) == 3
    if rule != "equal":
        assert list(others["equal"].export_kw.values()) == pytest.approx([525, 525, 100], rel=2e-3)


def test_the_largest_total_leaves_the_far_site_nothing(write_script):
    lines = [("source", "near", 10), ("near", "far", 10)]
    path = write_script(feeder(lines, [("near", 700, 1), ("far", 700, 1)]))
    assert limits(envelopes(path, fairness="total")) == pytest.approx([525, 0], abs=1)


def test_demand_that_cannot_be_served_is_cut_and_named(write_script):
    found = envelopes(write_script(feeder([("source", "a", 10)], [("a", 2000, 600)])))
    assert limits(found, "import_kw") == pytest.approx([475], abs=0.5)
    assert limits(found) == pytest.approx([525], abs=0.5)
    assert found.intervals[0].unserved_kw == pytest.approx(125, abs=0.5)
    assert "below present demand" in found.notes[0]


def test_a_limit_that_no_envelope_can_keep_degrades_it(write_script):
    path = write_script(feeder([("source", "a", 10)], [("a", 2000, 100)], source_pu=1.06))
    found = envelopes(path)
    assert found.intervals[0].status == "degraded" and "zero net power" in found.notes[0]
    assert max(each.promised for each in found.intervals[0].at_risk) == pytest.approx(1.0601)
    assert limits(found)[0] < 2 and limits(found, "import_kw") == pytest.approx([120])
    # 1.07·0.01·10,000 kW.
    assert limits(envelopes(path, allowance=0.01)) == pytest.approx([107], abs=2)
    strict = envelopes(path, strict=True)
    assert strict.intervals[0].status == "infeasible" and limits(strict) == [0]


def test_a_rating_and_a_source_error_each_take_their_part(write_script):
    more = ["Edit Line.a NormAmps=20"]
    path = write_script(feeder([("source", "a", 10)], [("a", 2000, 100)], more=more))
    # 20 A raise the voltage by 200 V on each phase of 5,773.5 V.
    assert limits(envelopes(path, thermal=True)) == pytest.approx([3 * 20 * 5.9735], abs=0.5)
    assert limits(envelopes(path, source_uncertainty=0.02)) == pytest.approx([315], abs=0.5)


def test_chosen_taps_make_room(write_script):
    more = [
        "New Transformer.reg buses=[source mid] kVs=[10 10] kVAs=[1e5 1e5] XHL=.001 %LoadLoss=1e-5",
        "New RegControl.reg transformer=reg winding=2 vreg=120 band=2 ptratio=48.1125",
    ]
    path = write_script(feeder([("mid", "a", 10)], [("a", 2000, 10)], more=more))
    found = envelopes(path, controls="optimal", max_tap_steps=4)
    assert found.intervals[0].control_positions[0].tap == pytest.approx(0.975)
    assert limits(found) == pytest.approx([1.05 * 0.075 * 1e4], abs=1)
    assert verify(path, found).passed


def test_the_table_groups_sites_and_fixes_what_takes_no_part(write_script):
    path = write_script(TWO_BRANCHES)
    rows = ["name,takes_part,site", "PVSystem.a,yes,Mill", "PVSystem.c,yes,mill", "Load.a,no,Mill"]
    found = envelopes(path, resources=write_script("\n".join(rows), "table.csv"))
    (site,) = found.sites
    assert (site.name, set(site.devices)) == ("Mill", {"PVSystem.a", "PVSystem.c", "Load.a"})
    assert found.intervals[0].capacity.export_kw == {"Mill": pytest.approx(1090)}
    # Site b takes no part, and its own 1,990 kW pass the limit.
    assert found.intervals[0].status == "degraded"
    assert limits(found) == pytest.approx([525], abs=0.5)


def test_a_day_follows_the_shapes(write_script):
    more = ["New LoadShape.sun npts=3 interval=1 mult=[0.2 1 0]", "Edit PVSystem.a daily=sun"]
    path, steps = write_script(feeder([("source", "a", 10)], [("a", 2000, 10)], more=more)), []
    found = envelopes(path, hours=(1, 4), step_s=3600, progress=lambda *each: steps.append(each))
    assert [each.time_s for each in found.intervals] == [3600, 7200, 10800]
    assert np.ravel([limits(found, interval=k) for k in range(3)]) == pytest.approx(
        [400, 525, 0], abs=0.5
    )
    assert [bool(each.other_rules) for each in found.intervals] == [False, True, False]
    assert steps == [(k, 4) for k in range(5)]
    assert len(envelopes(path, step_s=6 * 3600).intervals) == 4
    assert [each.time_s for each in envelopes(path, hour=2).intervals] == [7200]


def test_a_live_circuit_gets_one_interval():
    dss = opendssdirect.NewContext()
    dss.Text.Commands(TWO_BRANCHES)
    assert limits(envelopes(dss, fairness="equal")) == pytest.approx([525, 525, 100], rel=2e-3)
    with pytest.raises(InputError, match="live circuit"):
        envelopes(dss, hours=(0, 1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"controls": "live"}, "controls=live"),
        ({"prove": True, "symmetric": True}, "prove=True.*symmetric=True"),
        ({"method": "duality"}, "method=duality"),
        ({"linear": True}, "linear=True"),
        ({"min_device_share": 0.5}, "min_device_share=0.5"),
        ({"max_boundary_kvar": 10}, "max_boundary_kvar"),
        ({"fairness": "lottery"}, "no fairness rule 'lottery'"),
        ({"hours": (3, 2)}, "hours 3:2"),
        ({"hours": (0, 1), "hour": 3}, "`hour` is given too"),
        ({"step_s": 0}, "whole seconds"),
        ({"hours": (0, 1e5), "step_s": 1}, "intervals"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(write_script, keywords, message):
    with pytest.raises(InputError, match=message):
        envelopes(write_script(TWO_BRANCHES), **keywords)
