import itertools

import numpy as np
import opendssdirect
import pytest

from dss_flexbound import InputError, Options, export_setpoints, inspect, solve, verify
from dss_flexbound.opendss.circuit.feeder import Feeder

MODEL = """Clear
New Circuit.mill basekv=12.47 pu=1.0 bus1=head
New Line.wire bus1=head bus2=far r1=5 x1=7 r0=8 x0=12 length=1
New Loadshape.half npts=2 interval=12 mult=[0.5 0.5] qmult=[0.25 0.25]
New Loadshape.metered npts=2 interval=12 mult=[300 300] useactual=yes
New Load.town bus1=far kV=12.47 kW=1500 pf=0.95 Vminpu=0.7
New Generator.wind {wind}
{extra}
Set VoltageBases=[12.47]
CalcVoltageBases
Set Tolerance=1e-9 MaxIterations=100
{mode}
Solve
"""
AT = "bus1=far kV=12.47 "
WIND = AT + "kW=1200 kVA=1250 pf=1"
DAILY = "Set mode=daily number=1"


def model(wind=WIND, extra="", mode=""):
    return MODEL.format(wind=wind, extra=extra, mode=mode)


def plain(text):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    for line in text.splitlines():
        dss.Text.Command(line)
    return dss


def wind_of(found):
    return next(each for each in found.resources if each.name == "Generator.wind")


@pytest.mark.parametrize(
    ("wind", "mode", "kw", "kvar"),
    [
        (AT + "kW=800 kvar=123.456789 kVA=1000 maxkvar=300", "", 800, 123.456789),
        (AT + "kW=800 pf=-0.8 model=7", "Set genmult=0.5", 400, -300),
        (AT + "kW=800 kvar=400 kVA=1000 daily=half", DAILY, 400, 100),
        ("bus1=far.1.2 phases=1 conn=delta kV=12.47 kW=300 kvar=40 kVA=400", "", 300, 40),
        ("bus1=far conn=delta kV=12.47 kW=300 kvar=40 kVA=400", "", 300, 40),
        ("bus1=far.2 phases=1 kV=7.2 kW=300 kvar=40 kVA=400", "", 300, 40),
    ],
    ids=["limits", "genmult", "shape", "one delta", "delta", "one phase"],
)
def test_it_delivers_what_is_asked_and_is_put_back(write_script, engine_name, wind, mode, kw, kvar):
    feeder = Feeder.open(write_script(model(wind, mode=mode)), engine_name)
    engine, keys = feeder.engine, ("kW", "kvar", "pf", "kVA", "maxkvar", "minkvar")
    before = np.array(engine.properties("Generator.wind", *keys), float)
    with feeder.hold(Options(generators="W*", mode="q")) as plant:
        assert plant.point.resources.p_kw[0] == pytest.approx(kw)
        for dp_kw, setpoint in [(-kw, 50.0), (-100, -70.0), (-kw / 2, None), (0, None)]:
            is_pf = plant.point.inverters.modes == ("pf",)
            asked = setpoint and np.array([setpoint / 100 if is_pf else setpoint])
            flow = plant.flow(np.array([dp_kw, 0.0]), asked)
            wanted = kvar * (1 + dp_kw / kw)
            if setpoint:
                wanted = setpoint * ((kw + dp_kw) / 100 if is_pf else 1)
            delivered = -engine.drawn_kva("Generator.wind")
            assert delivered == pytest.approx(kw + dp_kw + 1j * wanted, abs=1e-3)
            assert flow.q_kvar == pytest.approx([wanted], abs=1e-3)
    assert np.array(engine.properties("Generator.wind", *keys), float) == pytest.approx(before)
    assert -engine.drawn_kva("Generator.wind") == pytest.approx(kw + 1j * kvar, abs=1e-3)


@pytest.mark.parametrize("mode", ["pf", "q", "voltvar"])
def test_the_range_binds_in_plain_opendss_under_the_exported_setpoints(
    write_script, tmp_path, mode
):
    path, out = write_script(model()), tmp_path / "setpoints.dss"
    result = solve(path, generators="generator.WIND", mode=mode)
    assert result.available_minus_kw == pytest.approx(-1500)
    assert -1400 < result.dp_minus_kw < -100
    assert verify(path, result).passed
    assert any("InvControl" in note for note in result.notes) == (mode == "voltvar")
    export_setpoints(path, result, out)
    dss = plain(model() + f'Redirect "{out}"')
    dss.Generators.First()
    kvar, lowest = dss.Generators.kvar(), []
    for load_kw, share in itertools.product(np.linspace(0, 300, 7), (0.5, 1)):
        wind_kw = np.clip(-share * result.dp_minus_kw - load_kw, 0, 1200)
        if load_kw + wind_kw <= -result.dp_minus_kw + 1e-9:
            held = f"kvar={kvar}" * (mode == "q")
            dss.Text.Command(f"Edit Generator.wind kW={1200.000001 - wind_kw} {held}")
            dss.Text.Command(f"Edit Load.town kW={1500 + load_kw}")
            dss.Text.Command("Solve")
            lowest.append(min(dss.Circuit.AllBusMagPu()))
    assert 0.95 - 1e-5 < min(lowest) < 0.9505


@pytest.mark.parametrize("mode", ["pf", "q"])
def test_an_exported_setpoint_allows_for_the_shape(write_script, tmp_path, engine_name, mode):
    text, out = model(AT + "kW=2400 kVA=1250 pf=1 daily=half", mode=DAILY), tmp_path / "out.dss"
    result = solve(path := write_script(text), generators="*", mode=mode, engine=engine_name)
    export_setpoints(path, result, out)
    dss = plain(text + f'Redirect "{out}"')
    dss.Circuit.SetActiveElement("Generator.wind")
    kvar = wind_of(result).setpoint * (1200 if mode == "pf" else 1)
    assert kvar > 100
    assert dss.CktElement.TotalPowers() == pytest.approx([-1200, -kvar], abs=0.01)


def test_without_the_option_a_note_says_how_to_include_it(write_script):
    found = inspect(write_script(model()))
    assert [each.name for each in found.resources] == ["Load.town"]
    assert any("--generators" in note and "Generator.wind" in note for note in found.notes)
    with pytest.raises(InputError, match=r"'w\?nd' matches no enabled Generator"):
        inspect(write_script(model()), generators="w?nd")


@pytest.mark.parametrize(
    ("wind", "mode", "words"),
    [
        (AT + "kW=800 model=4", "", "only models 1, 2 and 7"),
        (AT + "kW=800 daily=metered", DAILY, "a shape in kW"),
        (AT + "kW=800", "Set genmult=0", "multiplier of zero"),
    ],
)
def test_what_cannot_be_held_is_named(write_script, engine_name, wind, mode, words):
    found = inspect(write_script(model(wind, mode=mode)), generators="*", engine=engine_name)
    assert any(words in note and "Generator.wind" in note for note in found.notes)
    assert all(each.p_min_kw == each.p_max_kw for each in found.resources[:-1])


def test_a_kva_that_only_follows_the_kw_gives_no_setpoint(write_script, engine_name):
    path = write_script(model(AT + "kW=800 kvar=200"))
    result = solve(path, generators="*", mode="q", engine=engine_name)
    assert (wind_of(result).mode, wind_of(result).setpoint) == ("pf", pytest.approx(0.25))


def test_a_row_overrules_a_pattern_and_may_allow_more_up_to_the_kva(write_script, tmp_path):
    more = "".join(f"New Generator.{name} {AT} kW=10\n" for name in ("gas", "oil"))
    path = write_script(model(extra=more))
    rows = [
        {"name": "wind", "p_min_kw": 200, "p_max_kw": 5000},
        {"name": "oil", "takes_part": False},
    ]
    found = inspect(path, generators="*", resources=rows)
    assert [each.name for each in found.resources if each.takes_part] == [
        "Generator.wind",
        "Generator.gas",
    ]
    assert (wind_of(found).p_min_kw, wind_of(found).p_max_kw) == (200, 1250)
    found.write_table(table := tmp_path / "table.csv")
    assert inspect(path, resources=table).resources == found.resources


def test_the_name_of_a_load_keeps_meaning_the_load(write_script):
    path = write_script(model(extra=f"New Generator.town {AT} kW=10"))
    assert [each.name for each in inspect(path, resources=[{"name": "town"}]).resources] == [
        "Load.town"
    ]


def test_a_live_circuit_is_left_as_it_was():
    dss = plain(model())
    before = dss.Circuit.TotalPower()
    assert solve(dss, generators="*", reactive_reserve=0.44, load_uncertainty=0.05).passed
    dss.Text.Command("Solve")
    assert dss.Circuit.TotalPower() == pytest.approx(before)
