"""Small models whose answers are known by hand or from Kersting's worked examples."""

import json
import random
from contextlib import suppress

import numpy as np
import pytest
from click.testing import CliRunner

from dss_flexbound import InputError, import_glm
from dss_flexbound.cli import main
from dss_flexbound.glm.impedance import series_ohm_per_mile, shunt_nf_per_mile
from dss_flexbound.glm.parser import parse
from dss_flexbound.glm.quantities import quantity
from dss_flexbound.opendss.circuit.feeder import Feeder

BASE = """#define VOLTS=2400
module powerflow { solver_method NR; }
object node { name head; phases ABCN; bustype SWING; nominal_voltage ${VOLTS}; } // the source
object overhead_line {
    name line; phases ABCN; from head; to load:7; length 1 mile;
    configuration object line_configuration { z11 1+2j; z22 1+2j; z33 1+2j; };
}
object load:7 { name end; phases ABCN; nominal_voltage 2.4 kV; constant_impedance_A 99-2j; }
"""


@pytest.fixture
def convert(write_script, tmp_path):
    return lambda text: import_glm(write_script(text, "feeder.glm"), tmp_path / "out")


def solved(imported):
    engine = Feeder.open(imported.master).engine
    engine.configure(Convergence=1e-9)
    return engine, dict(zip(engine.node_names(), abs(engine.solve(controls=True)), strict=True))


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("0.4 MVAr", "VAr", 4e5),
        ("6 in", "ft", 0.5),
        ("2-90d kV", "V", -2e3j),
        ("+1e1-2i", "A", 10 - 2j),
    ],
)
def test_quantities(text, unit, value):
    assert quantity(text, unit) == pytest.approx(value)


def test_a_voltage_divider(convert):
    _, volts = solved(convert(BASE))
    assert volts["end.1"] == pytest.approx(2400 * abs(99 - 2j) / 100)
    assert volts["end.2"] == pytest.approx(2400)


def test_a_concentric_neutral_cable_is_that_of_ieee_13_node_configuration_606(write_script):
    text = """
        object underground_line_conductor { name c; outer_diameter 1.29; conductor_gmr 0.0171;
            conductor_diameter 0.567; conductor_resistance 0.41; neutral_gmr 0.00208;
            neutral_resistance 14.8722; neutral_diameter 0.0641; neutral_strands 13;
            insulation_relative_permitivitty 2.3; }
        object line_configuration { conductor_A c; conductor_B c; conductor_C c;
            spacing object line_spacing { distance_AB 6 in; distance_BC 6 in; distance_AC 1; }; }
        object underground_line { phases ABC; }
    """
    _, config, _, line = parse(write_script(text, "cable.glm")).objects
    expected = [0.7982 + 0.4463j, 0.3192 + 0.0328j, 0.2849 - 0.0143j]
    assert series_ohm_per_mile(line, config, "ABC", 60)[0] == pytest.approx(expected, abs=1e-3)
    microsiemens = shunt_nf_per_mile(line, config, "ABC")[0, 0] * 120 * np.pi / 1e3
    assert microsiemens == pytest.approx(96.8, rel=0.01)


def test_zip_and_delta_loads_of_child_nodes(convert):
    imported = convert(
        BASE
        + """object load { name zip; parent end; phases AN; nominal_voltage 2400;
            base_power_A 100 kVA; impedance_fraction_A 0.5; current_fraction_A 0.3;
            power_fraction_A 0.2; impedance_pf_A 0.8; current_pf_A -0.6; power_pf_A 1; }
        object load { name d; parent head; phases ABCD; constant_current_B 10-90d; }"""
    )
    engine, volts = solved(imported)
    v = volts["end.1"] / 2400
    assert imported.buses["zip"] == "end"
    assert engine.drawn_kva("Load.zip_A") == pytest.approx((40 + 30j) * v**2 + (18 - 24j) * v + 20)
    assert engine.drawn_kva("Load.d_B") == pytest.approx(24 * 3**0.5, rel=1e-5)


@pytest.mark.parametrize(("kind", "ratio"), [("A", 1.05), ("B", 1 / 0.95)])
def test_regulator_types(convert, kind, ratio):
    text = f"""object node {{ name out; phases AN; }}
        object regulator {{ phases AN; from head; to out; configuration object
            regulator_configuration {{ Type {kind}; raise_taps 16; lower_taps 16; regulation 0.1;
            tap_pos_A 8; }}; }}"""
    assert solved(convert(BASE + text))[1]["out.1"] == pytest.approx(2400 * ratio, rel=1e-5)


@pytest.mark.parametrize("level", ["BANK", "INDIVIDUAL"])
@pytest.mark.parametrize(
    "control",
    [
        "REMOTE_NODE; band_center 2450; band_width 20",
        "LINE_DROP_COMP; band_center 122.5; band_width 1; power_transducer_ratio 20;"
        "current_transducer_ratio 100; compensator_r_setting_A 5; compensator_x_setting_A 10",
    ],
)
def test_regulators_hold_the_far_end(convert, control, level):
    text = f"""object node {{ name out; phases ABCN; }}
        object regulator {{ phases ABCN; from head; to out; sense_node end; configuration object
            regulator_configuration {{ raise_taps 16; lower_taps 16; regulation 0.1;
            control_level {level}; PT_phase A; Control {control}; }}; }}"""
    _, volts = solved(convert(BASE.replace("from head", "from out") + text))
    assert volts["end.1"] == pytest.approx(2450, abs=10)


@pytest.mark.parametrize(
    ("control", "closed"),
    [
        ("VOLT; phases_connected ABC", [1, 0, 0]),
        ("VOLT; phases_connected ABC; control_level BANK", [1, 1, 1]),
        ("VOLT; phases_connected BC; control_level BANK", [1, 1]),
        ("VAR; remote_sense line; VAr_set_high -10; VAr_set_low -90000", [1, 0, 0]),
    ],
)
def test_capacitor_controls(convert, control, closed):
    text = f"""object capacitor {{ name c; parent end; phases ABCN; pt_phase A; control {control};
        voltage_set_low 2390; voltage_set_high 2500;
        capacitor_A 10 kVAr; capacitor_B 10 kVAr; capacitor_C 10 kVAr; }}"""
    engine, _ = solved(convert(BASE + text))
    assert [engine.steps(name[10:])[0] for name in engine.elements("Capacitor")] == closed


def test_an_open_switch_and_a_delta_wye_transformer(convert):
    text = """object node { name dead; phases ABCN; }
        object switch { phases ABCN; from end; to dead; status OPEN; }
        object node { name low; phases ABCN; nominal_voltage 480; }
        object transformer { phases ABCN; from head; to low; configuration object
            transformer_configuration { connect_type DELTA_GWYE; power_rating 500;
            primary_voltage 4160; secondary_voltage 480; impedance 0.01+0.02j; }; }"""
    engine, volts = solved(convert(BASE + text))
    assert volts["dead.1"] == pytest.approx(0, abs=1e-3)
    assert volts["low.2"] == pytest.approx(2400 * 480 / 4160, rel=1e-5)
    assert engine.base_volts()["low"] == pytest.approx(480 / 3**0.5)


def test_names_stay_names(convert):
    names = ["a.b", "a_b", "A_B", "x kW=9 ! Clear", "é"]
    text = "".join(
        f'object node {{ name "{n}"; phases A; }} object fuse {{ phases A; from end; to "{n}"; }}\n'
        for n in names
    )
    imported = convert(BASE + text)
    buses = [imported.buses[name] for name in names]
    assert buses == ["a_b_3", "a_b", "A_B_2", "x_kW_9___Clear", "_"]
    assert len(imported.warnings) == 4
    assert all(solved(imported)[1][f"{bus.lower()}.1"] > 2000 for bus in buses)


def test_what_is_left_out_is_named(convert):
    text = """schedule day { * * * * * 1.0; }
        object house { name home; }
        object load { name timed; parent end; phases A; base_power_A day*2; }
        object node { name beyond; phases ABC; }
        object regulator { name r; phases ABC; from end; to beyond; configuration object
            regulator_configuration { connect_type OPEN_DELTA_ABBC; }; }"""
    imported = convert(BASE + text)
    named = {item for items in imported.skipped.values() for item in items}
    assert named == {"house home", "load timed", "regulator r", "node beyond"}
    assert all(item in imported.master.read_text() for item in named)


def test_includes_and_conditions(convert, write_script):
    write_script(BASE, "parts/base.glm")
    imported = convert('#ifdef X\n#error no\n#else\n#include "parts\\base.glm"\n#endif\n#system ls')
    assert set(imported.buses) == {"head", "end"}
    assert "#system was not carried out" in imported.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object node { name x;", "ends inside"),
        ("object node { name x\nphases A; }", "Add its `;`"),
        ('#include "feeder.glm"', "includes itself"),
        ("object node { name ${WHO}; }", "has no value"),
        ("object node { name x; parent x; }", "back to itself"),
        ("object node { name end; }", "Rename"),
        ("object fuse { phases A; from end; to nowhere; }", "refers to no object"),
        ("object load { parent end; phases A; constant_power_A 1,5; }", "not a number"),
        ("object load { parent end; phases A; constant_power_A 3 ft; }", "unit"),
        ("object node {" * 2000, "too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_give_file_and_line(convert, tmp_path, text, message):
    with pytest.raises(InputError, match=rf"feeder\.glm, line 9: .*{message}"):
        convert(BASE + text)
    assert not (tmp_path / "out").exists()


def test_a_damaged_file_is_refused_or_loads(write_script, tmp_path):
    rng, loaded = random.Random(0), 0
    for _ in range(80):
        words = BASE.split(" ")
        words[rng.randrange(len(words))] = rng.choice([*words, "", "0;", "-1;", "1e999;", '"'])
        with suppress(InputError):
            path = write_script(" ".join(words), "damaged.glm")
            loaded += bool(Feeder.open(import_glm(path, tmp_path, overwrite=True).master))
    assert 0 < loaded < 80


def test_the_command_keeps_edits_and_its_output_solves(write_script, tmp_path):
    run, master = CliRunner().invoke, tmp_path / "out" / "Master.dss"
    command = ["import-glm", str(write_script(BASE, "feeder.glm")), "--out", str(master.parent)]
    assert run(main, command).exit_code == 0
    assert json.loads(run(main, ["solve", str(master), "--json"]).stdout)["status"] == "secure"
    master.write_text("! mine")
    assert run(main, command).exit_code == 2
    assert master.read_text() == "! mine"
    assert run(main, [*command, "--overwrite"]).exit_code == 0
    assert "New Circuit" in master.read_text()
