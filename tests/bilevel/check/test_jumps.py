"""Loads that jump, and collapse. Plain OpenDSS replays one split after another, with no reset."""

from itertools import permutations
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from brute_force import seeds
from corners import split_corners

import dss_flexbound

ENDING = "Set VoltageBases=[11]\nCalcVoltageBases\nSet tolerance=1e-9 maxiterations=300\nSolve\n"


def script(loads, pv_kw=0, source_pu=1.02, ohm=(3.0, 5.0), more=""):
    """`loads` are (properties, kW, kvar), all at the end of one line."""
    r, x = ohm
    lines = [
        f"New Circuit.spur basekV=11 pu={source_pu} bus1=head MVAsc3=3000 MVAsc1=3000",
        f"New Line.spur bus1=head bus2=end R1={r} X1={x} R0={2 * r} X0={2.4 * x} C1=0 C0=0",
        *(f"New Load.l{k} {own} kW={kw} kvar={kvar}" for k, (own, kw, kvar) in enumerate(loads)),
    ]
    if pv_kw:
        lines.append(
            f"New PVSystem.pv bus1=end kV=11 Pmpp={pv_kw} kVA={1.15 * pv_kw} %Pmpp=60 "
            "%CutIn=0 %CutOut=0 Vminpu=0.2 Vmaxpu=2"
        )
    return "\n".join([*lines, more, ENDING])


def replayed(text, loads, result):
    """The voltages at the end, as each corner of the splits follows each other one."""
    dss = opendssdirect.NewContext()
    dss.Commands(text)
    resources, splits = result.resources, []
    for total_kw, end in ((result.dp_plus_kw, "p_max_kw"), (result.dp_minus_kw, "p_min_kw")):
        room_kw = [abs(getattr(each, end) - each.p_kw) for each in resources]
        corners = np.array(list(split_corners(room_kw, abs(total_kw))))
        splits += [np.sign(total_kw) * share * each for each in corners for share in (1, 0.5)]
    splits = np.unique(np.round([0 * splits[0], *splits], 9), axis=0)
    for pair in permutations(splits, 2):
        for split in pair:
            for each, dp_kw in zip(resources, split, strict=True):
                p_kw = each.p_kw + dp_kw
                if each.setpoint is None:
                    _, kw, kvar = loads[int(each.name[-1])]
                    dss.Command(f"Edit {each.name} kW={-p_kw} kvar={-p_kw * kvar / kw}")
                else:
                    kvar = each.setpoint * (p_kw if result.mode == "pf" else 1)
                    share = 60 * p_kw / each.p_kw
                    dss.Command(f"Edit {each.name} %Pmpp={share} kvar={kvar}")
            dss.Solution.Solve()
            dss.Circuit.SetActiveBus("end")
            yield dss.Bus.puVmagAngle()[::2], dss.Solution.Converged()


def extremes(text, loads, result):
    volts, converged = zip(*replayed(text, loads, result), strict=True)
    return np.min(volts), np.max(volts), all(converged)


def jump_terms(result):
    return [each for each in result.terms if each.kind == "jump"]


def test_a_swing_across_the_range_does_not_latch_a_deep_jump(write_script):
    loads = [("bus1=end kV=10.97 model=4 CVRwatts=0.7 CVRvars=5", 1100, 640)]
    more = "New Capacitor.bank bus1=end kV=11 kvar=300"
    text = script(loads, 750, 1.05, (7.0, 14.0), more)
    result = dss_flexbound.solve(write_script(text), mode="q", load_flex=0.5)
    lowest, highest, converged = extremes(text, loads, result)
    assert converged and lowest > 0.9499 and highest < 1.0501
    assert result.status == "secure" and result.dp_plus_kw > 500


@pytest.mark.parametrize("kw", [1560, 1690, 1720])
def test_the_load_whose_jump_ends_a_range_is_named_and_the_rise_is_kept(write_script, kw):
    """At the two larger loads, the operating point itself has a second solution below the limit."""
    loads = [("bus1=end kV=11 model=4 CVRwatts=0.9 CVRvars=3.2", kw, 0.3 * kw)]
    text = script(loads)
    result = dss_flexbound.solve(write_script(text))
    lowest, _, converged = extremes(text, loads, result)
    assert converged and lowest > 0.95
    assert result.dp_plus_kw == pytest.approx(0.2 * kw)
    assert result.limited_by("down").startswith("v_min at end")
    (term,) = jump_terms(result)
    assert term.names == ("Load.l0",) and "down" in term.text and "lower its vminpu" in term.text
    freed = dss_flexbound.solve(write_script(text.replace("model=4", "model=4 vminpu=0.8")))
    assert freed.dp_minus_kw < result.dp_minus_kw - 50 and not jump_terms(freed)


@pytest.mark.parametrize("v_max_pu", [1.1, 1.052])
def test_a_cycle_at_a_jump_is_no_collapse_and_both_sides_keep_the_limit(write_script, v_max_pu):
    """Past 1.05 pu, this load gives 10% less kvar, and so falls back under 1.05."""
    loads = [("bus1=end kV=11 model=3", 900, -700)]
    text = script(loads, 1500, 1.012)
    path = write_script(text)
    result = dss_flexbound.solve(path, v_min_pu=0.9, v_max_pu=v_max_pu, setpoints="unity")
    assert result.status == "secure" and dss_flexbound.verify(path, result).passed
    assert extremes(text, loads, result)[1] < v_max_pu + 1e-4
    if v_max_pu == 1.1:
        assert result.dp_plus_kw == pytest.approx(result.available_plus_kw)
        assert "both sides" in jump_terms(result)[0].text


@pytest.mark.parametrize("options", [{}, {"watch": ["head"]}], ids=["watched", "unwatched"])
def test_a_range_ends_before_a_collapse(write_script, options):
    wide = "vminpu=0.2 vlowpu=0.1 vmaxpu=2"
    loads = [
        (f"bus1=end kV=11 {wide}", 2700, 850),
        (f"bus1=end.2 phases=1 kV=6.35 {wide}", 120, 40),
        (f"bus1=head kV=11 {wide}", 100, 0),
    ]
    text = script(loads, 900, 1.0, (3.5, 7.0), "New Capacitor.bank bus1=end kV=11 kvar=2100")
    limits = {"v_min_pu": 0.7, "v_max_pu": 1.15, "load_flex": 1, "setpoints": "unity"}
    result = dss_flexbound.solve(write_script(text), **limits, **options)
    lowest, _, converged = extremes(text, loads, result)
    assert result.status == "secure" and converged and (options or lowest > 0.6999)
    assert result.limited_by("down") or any("no power flow" in each for each in result.notes)
    wider = result.model_copy(update={"dp_minus_kw": 1.4 * result.dp_minus_kw})
    assert not extremes(text, loads, wider)[2]


def draw(seed):
    rng, loads = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 3)):
        place = [("end", 3, 11), (f"end.{rng.integers(1, 4)}", 1, 6.351), ("end.1.2", 1, 11)]
        bus, phases, kv = place[rng.choice(3, p=[0.5, 0.3, 0.2])]
        own = f"bus1={bus} phases={phases} kV={kv * rng.uniform(0.98, 1.02):.4f} "
        own += f"model={rng.choice([3, 4, 4])} CVRvars={rng.uniform(2, 5):.2f} CVRwatts=0.7"
        kw = round(rng.uniform(300, 900) * (1 if phases == 3 else 0.35))
        loads.append((own, kw, round(kw * rng.uniform(0.2, 0.7))))
    ohm = rng.uniform(3, 6), rng.uniform(4, 11)
    text = script(loads, round(rng.uniform(300, 1200)), round(rng.uniform(1.0, 1.04), 3), ohm)
    return text, loads, {"mode": str(rng.choice(["pf", "q"])), "load_flex": rng.uniform(0.2, 0.8)}


@pytest.mark.parametrize("seed", seeds(*range(8)))
def test_no_sequence_of_splits_leaves_the_limits(write_script, seed):
    text, loads, options = draw(seed)
    result = dss_flexbound.solve(write_script(text), **options)
    assert result.passed
    outside = list(result.already_out_of_limits.values())
    lowest, highest, _ = extremes(text, loads, result)
    assert lowest > min([0.95, *outside]) - 1e-4 and highest < max([1.05, *outside]) + 1e-4


def test_the_check_does_not_read_the_size_of_the_feeder():
    package = Path(dss_flexbound.__file__).parent
    files = [*package.glob("bilevel/check/*.py"), *package.glob("bilevel/lower/*.py")]
    files += [package / "operating_envelopes/check.py", package / "powerflow/second_solutions.py"]
    found = {
        line.strip()
        for file in files
        for line in file.read_text().splitlines()
        if "is_large" in line or ".effort" in line
    }
    assert found == {  # The working set also serves the search.
        "self.effort = tuning.LARGE if model.is_large else tuning.SMALL",
        "turns = self.effort.survey_turns if is_steady else 1",
    }


def test_an_operating_point_past_a_jump_still_has_a_range(write_script):
    """OpenDSS finds this PV at a third of its power, and any edit frees it."""
    loads = [("bus1=end.1.2 phases=1 conn=delta kV=11 vminpu=0.7", 1900, 1)]
    more = "New PVSystem.pv bus1=end.1.2 phases=1 conn=delta kV=11 Pmpp=1700 kVA=1700 vminpu=0.96"
    path = write_script(script(loads, more=more))
    result = dss_flexbound.solve(path, setpoints="unity", load_flex=0.1)
    assert result.status == "degraded" and result.dp_plus_kw == pytest.approx(190)
    assert dss_flexbound.verify(path, result).passed


def test_the_worse_side_of_a_cycle_counts_between_the_ends_of_a_range(write_script):
    """Under 0.95 pu this load gives 10% more kvar, so its voltage is lowest just before that."""
    loads = [("bus1=end kV=11 model=3", 2300, -750)]
    path = write_script(script(loads, source_pu=0.99))
    result = dss_flexbound.solve(path, v_min_pu=0.9485)
    verdict = dss_flexbound.verify(path, result)
    assert result.limited_by("down").startswith("v_min") and verdict.passed
    held = [(f"{loads[0][0]} vminpu=0.8", *loads[0][1:])]
    lowest = extremes(script(held, source_pu=0.99), held, result)[0]
    assert lowest == pytest.approx(0.9485, abs=1e-4)
