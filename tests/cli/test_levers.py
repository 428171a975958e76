"""`levers`, and the sentence with which `solve` points to it."""

import json
import shlex

import pytest
from click.testing import CliRunner
from small_feeders import two_bus

import dss_flexbound
from dss_flexbound import solve
from dss_flexbound.cli import main
from dss_flexbound.core.errors import SolverError

# The regulator's band is 1.0333 to 1.05 pu, and it comes to rest near the top.
REGULATED = """
    New Circuit.hill basekV=10 pu={source_pu} bus1=source R1=0 X1=1e-4 R0=0 X0=1e-4
    New Line.first bus1=source bus2=head R1=0.3 R0=0.3 X1=0 X0=0 C1=0 C0=0 length=1
    New Load.shop bus1=head kV=10 kW=10 kvar=0 Vmaxpu=1.5
    New Transformer.reg buses=[head out] kVs=[10 10] kVAs=[9000 9000] XHL=0.01 %LoadLoss=0.001
    ~ taps=[1 {tap}]
    New RegControl.reg transformer=reg winding=2 PTratio=48.1125 Vreg=125 band=2
    New Line.second bus1=out bus2=end R1=10 R0=10 X1=0 X0=0 C1=0 C0=0 length=1
    New Load.house bus1=end kV=10 kW=500 kvar=0 Vmaxpu=1.5
    New PVSystem.roof bus1=end kV=10 Pmpp=1000 %Pmpp=50 kVA=1000 %CutIn=0 %CutOut=0 Vmaxpu=1.5
    Set VoltageBases=[10]
    CalcVoltageBases
    Solve
"""
TOP_OF_BAND = REGULATED.format(source_pu=0.999, tap=1.05)
# The shop is over its limit, and no tap reaches it. Any rise in power raises it further.
HIGH_SOURCE = REGULATED.format(source_pu=1.056, tap=0.99375)
TIGHT = ("--vmin", "0.99", "--vmax", "1.01")


def run(*arguments):
    return CliRunner().invoke(main, [*map(str, arguments)], catch_exceptions=False)


def rows_of(*arguments):
    outcome = run("levers", *arguments, "--json")
    assert outcome.exit_code == 0
    return {row["name"]: row for row in json.loads(outcome.stdout)["levers"]}


def words_of(outcome):
    return " ".join(outcome.stdout.split())


def test_levers_that_help_only_together_are_found_and_idle_ones_dropped(write_script):
    rows = rows_of(write_script(HIGH_SOURCE), "--up-weight", 1, "--setpoints", "unity")
    best = rows.pop("chosen controls + allowance")
    assert best["is_best"]
    assert best["dp_plus_kw"] == pytest.approx(602, abs=0.1)  # The PV's 500, and 20% of 510.
    assert rows["chosen controls"]["dp_plus_kw"] < 20
    # 0.005 pu of 10 kV behind 10.3 ohm is about 50 kW.
    assert rows["allowance"]["dp_plus_kw"] == pytest.approx(51, abs=3)
    (position,) = best["result"]["control_positions"]
    assert f"tap steps by the DSO: {-position['steps']}, at Transformer.reg" in best["costs"]
    assert "no longer watched: 3 (out.1, out.2, out.3)" in rows["customers only"]["costs"][-1]


def test_each_command_gives_its_row_again(write_script):
    feeder = write_script(two_bus(x_ohm=10), "Ann's $feeder/a b.dss")
    table = write_script("name\nLoad.house\nPVSystem.roof\n", "my table.csv")
    own = ["--limit", "e*=0.99:1.01", "--resources", table, "--symmetric", "--load-flex", 0.125]
    rows = rows_of(feeder, *own, "--mode", "q")
    solved = [row for row in rows.values() if row["result"]]
    assert len({round(row["dp_plus_kw"]) for row in solved}) >= 3
    for row in (rows["no lever"], rows["customers only"], rows["device limits"], solved[-1]):
        again = json.loads(run(*shlex.split(row["command"])[1:], "--json").stdout)
        for key in ("options", "dp_plus_kw", "dp_minus_kw"):
            assert again[key] == row["result"][key]
        assert row["command"].endswith(row["flags"])
    # 1,000 kVA leave 898 kW beside 440 kvar.
    assert "the devices can give 102.0 kW less" in rows["reactive reserve"]["costs"]


def test_a_lever_that_is_refused_fails_or_does_not_apply_says_why(write_script, monkeypatch):
    def failing(feeder, **options):
        if options["watch"]:
            raise SolverError("It broke.")
        return solve(feeder, **options)

    monkeypatch.setattr("dss_flexbound.api.levers.solve", failing)
    rows = rows_of(write_script(two_bus()), *TIGHT, "--strict", "--setpoints", "unity")
    assert rows["customers only"]["reason"] == "It broke."
    assert "takes no allowance" in rows["allowance"]["reason"]
    assert "No regulator" in rows["chosen controls"]["reason"]
    assert "fixed" in rows["q mode"]["reason"]
    assert rows["allowance"]["command"] is None
    assert rows["device limits"]["status"] == "secure"


def test_live_controls_are_offered_temporary_limits_or_held(write_script):
    feeder = write_script(TOP_OF_BAND)
    options = {"controls": "live", "setpoints": "unity", "up_weight": 1, "watch": "end"}
    rows = {row.name: row for row in dss_flexbound.levers(feeder, **options)}
    assert rows["temporary limits"].result.options.temporary_limits == (0.917, 1.058)
    rows = dss_flexbound.levers(feeder, **options, temporary_limits="0.92:1.06")
    assert next(row for row in rows if row.name == "chosen controls").result.passed


def test_where_nothing_binds_one_solve_is_enough(write_script):
    outcome = run("levers", write_script(two_bus()), "--vmin", 0.8, "--vmax", 1.2)
    assert "No limit holds the range back" in words_of(outcome)
    assert outcome.stderr.count("Solving") == 1


def test_the_text_keeps_commands_on_one_line_and_the_picture_is_drawn(write_script, tmp_path):
    script = two_bus(source_pu=1.06).replace("two_bus", "a$^$b")
    feeder = write_script(script, f"{'long ' * 20}.dss")
    outcome = run("levers", feeder, "--setpoints", "unity", "--plot", tmp_path / "levers.png")
    last = shlex.split(outcome.stdout.splitlines()[-1])
    assert last[:3] == ["dss-flexbound", "solve", str(feeder)]
    assert "--allowance" in last
    assert (tmp_path / "levers.png").read_bytes().startswith(b"\x89PNG")


def test_bad_input_ends_the_command_before_any_lever(write_script, tmp_path):
    outcome = run("levers", write_script(two_bus()), "--plot", tmp_path / "levers.txt")
    assert outcome.exit_code == 2 and "Solving" not in outcome.stderr
    assert run("levers", tmp_path / "absent.dss").exit_code == 2


def test_no_checked_range_is_a_failure(write_script):
    outcome = run("levers", write_script(two_bus()), *TIGHT, "--time-limit", 1e-9)
    assert outcome.exit_code == 1
    assert "No lever gives a range" in words_of(outcome)


@pytest.mark.parametrize(
    ("script", "flags", "cause"),
    [
        (TOP_OF_BAND, ["--up-weight", "1"], "RegControl.reg, near the top of its band, leaves"),
        (two_bus(source_pu=1.06), [], "is already out of limits at 1.0600 pu"),
        (two_bus(), TIGHT, "One weak customer"),
        (two_bus(x_ohm=10), TIGHT, "no reactive room in 1 of 1 inverter"),
        (two_bus(), [*TIGHT, "--source-uncertainty", "0.02"], "Uncertainty alone"),
    ],
    ids=["regulator", "outside", "weak", "no kvar", "uncertainty"],
)
def test_a_solve_that_yields_little_says_why(write_script, script, flags, cause):
    feeder = write_script(script)
    outcome = run("solve", feeder, *flags)
    assert cause in words_of(outcome)
    command = ["dss-flexbound", "levers", str(feeder), *flags]
    assert shlex.split(outcome.stdout.partition("at whose cost:\n")[2].splitlines()[0]) == command
    assert cause in run("solve", feeder, *flags, "--json").stderr


def test_a_solve_that_yields_much_does_not(write_script):
    assert "dss-flexbound levers" not in run("solve", write_script(two_bus())).stdout
