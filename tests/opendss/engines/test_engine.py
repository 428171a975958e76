"""The behaviour of OpenDSS that the adapter relies on."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from opendss.circuits import script, send, total_kva, voltages_pu

from dss_flexbound.core.errors import ConvergenceError, EngineError
from dss_flexbound.opendss.engines.choice import live_engine, new_engine

FIRST = np.array([1])
LOAD = "new load.l bus1=b kv=12.47 kw=900 kvar=300\n"
PV = "new pvsystem.p bus1=b kv=12.47 kva=100 pmpp=100 "


def output(raw):
    raw.refresh_powers()
    return raw.read("PVSystem", FIRST, "kW") + raw.read("PVSystem", FIRST, "kvar")


def test_building_y_brings_a_loads_admittance_up_to_date(engine):
    raw = live_engine(engine(LOAD))
    raw.solve(controls=True)
    raw.write("Load", FIRST, kW=[450.0])
    raw.admittance()
    assert raw.primitives("Load", FIRST)[0] * 12470**2 == pytest.approx(450e3 - 150e3j)


def test_a_load_keeps_its_power_factor_through_zero_kw(engine):
    raw = live_engine(engine(LOAD))
    raw.write("Load", FIRST, kW=[0.0])
    raw.write("Load", FIRST, kW=[90.0])
    assert raw.read("Load", FIRST, "kvar") == pytest.approx([30])


def test_the_last_of_pf_and_kvar_wins(engine):
    raw = live_engine(engine(PV + "irradiance=0.4"))
    raw.solve(controls=True)
    raw.write("PVSystem", FIRST, pf=[0.8], kvar=[5.0])
    assert output(raw) == pytest.approx([40, 5])
    raw.write("PVSystem", FIRST, kvar=[5.0], pf=[0.8])
    assert output(raw) == pytest.approx([40, 30])


def test_kvar_takes_active_power_at_the_kva_limit(engine):
    raw = live_engine(engine(PV + "kvar=60"))
    raw.solve(controls=True)
    assert output(raw) == pytest.approx([80, 60])


def test_volts_follow_the_order_of_y_and_a_solve_leaves_the_clock(engine):
    dss = engine(LOAD + "set mode=daily hour=7\n")
    raw = live_engine(dss)
    volts = raw.solve(controls=True)
    by_name = voltages_pu(dss)
    assert np.abs(volts) / (12470 / 3**0.5) == pytest.approx(
        [by_name[name] for name in raw.node_names()]
    )
    assert (raw.setting("Hour"), raw.setting("Seconds")) == (7, 0)


def test_silent_non_convergence_becomes_an_error(engine):
    raw = live_engine(engine("new load.l bus1=b kv=12.47 kw=90000 vminpu=0 vlowpu=0"))
    with pytest.raises(ConvergenceError, match="did not converge"):
        raw.solve(controls=False)


@pytest.mark.parametrize("bad", ["nonsense", "edit load.l foo=1", "redirect gone.dss"])
def test_a_bad_command_raises_quietly_and_spoils_nothing(engine_name, tmp_path, capfd, bad):
    here, raw = Path.cwd(), new_engine(engine_name, tmp_path)
    with pytest.raises(EngineError, match=r"(?i)circuit"):
        raw.command("new line.early")
    raw.commands(["new circuit.c", "new load.l bus1=sourcebus kv=115 kw=3"])
    with pytest.raises(EngineError, match="OpenDSS reports"):
        raw.commands([bad, "load.l.kw=4"])
    raw.command("solve")
    assert raw.drawn_kva("Load.l").real == pytest.approx(3, rel=1e-3)
    assert (Path.cwd(), capfd.readouterr().out) == (here, "")


def test_new_engines_share_nothing_with_a_live_one_or_with_each_other(engine, engine_name):
    dss = engine(LOAD + "set tolerance=1e-9")
    first = new_engine(engine_name)
    first.commands(["set defaultbasefrequency=50", "new circuit.first"])
    first.command("set earthmodel=carson seasonrating=yes")
    assert new_engine(engine_name).circuit() is None
    assert first.circuit() == "first"
    del first
    later = new_engine(engine_name)
    later.command("new circuit.later")
    assert float(later.command("get frequency")) == 60
    later.command("new line.l bus1=a bus2=b")
    assert later.properties("Line.l", "EarthModel")[0].lower() == "deri"
    assert later.command("get seasonrating").lower() == "no"
    send(dss, "solve")
    assert total_kva(dss, "load.l") == pytest.approx([900, 300])


def test_a_missing_engine_says_how_to_install_it(write_script):
    code = "import sys; sys.modules['py_dss_interface'] = None; from dss_flexbound.cli import main"
    arguments = ["solve", write_script(script(LOAD)), "--engine", "py-dss-interface"]
    run = subprocess.run([sys.executable, "-c", f"{code}; main()", *arguments], capture_output=True)
    assert (run.returncode, run.stdout) == (2, b"")
    assert b"dss-flexbound[epri]" in run.stderr


def test_what_passes_through_a_gic_source_is_not_drawn_twice(engine_name):
    engine = new_engine(engine_name)
    engine.commands(
        [
            "new circuit.c basekv=11 bus1=a mvasc3=1e5 mvasc1=1e5",
            "new line.l bus1=a bus2=b r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0",
            "new load.l bus1=b kv=11 kw=300 kvar=100",
            "new gicsource.l volts=10 frequency=0.1 phases=3",
            "solve",
        ]
    )
    assert engine.source_va() == pytest.approx(300e3 + 100e3j, rel=1e-3)
