"""Only a base that the user gave is trusted."""

import opendssdirect
import pytest
from opendss.circuits import send

import dss_flexbound

SOURCE = "new circuit.lane basekv={} bus1=grid\n"
CALC = "calcvoltagebases\n"


def street(name, kv, primary_kv=13.2, device_kv=0.4):
    return f"""
new transformer.{name} buses=[grid {name}] kvs=[{primary_kv} {kv}] kvas=[400 400] xhl=3
new line.{name} bus1={name} bus2={name}_end r1=0.2 x1=0.05 r0=0.2 x0=0.05 c1=0 c0=0
new pvsystem.{name} bus1={name}_end kv={device_kv} pmpp=200 kva=200 %pmpp=1 vmaxpu=1.6
"""


LANE = SOURCE.format(13.2) + street("a", 0.44)
BOTH = LANE + street("b", 0.48, device_kv=0.48) + street("c", 0.48, device_kv=0.48)
# The script, the level of the street `a`, and whether a note speaks of bases.
SCRIPTS = {
    "default list": (LANE + CALC, 0.44, True),
    "list after the calculation": (LANE + CALC + "set voltagebases=[13.2 0.42]", 0.42, True),
    "list before a new circuit": (
        SOURCE.format(11) + "set voltagebases=[11]\nclear\n" + LANE + CALC,
        0.44,
        True,
    ),
    "no bases, and a commoner level near by": (BOTH, 0.44, True),
    "default list, and that level too": (BOTH + CALC, 0.44, True),
    "a list that forgets the level": (BOTH + "set voltagebases=[13.2 0.48]\n" + CALC, 0.44, True),
    "given for the buses": (
        LANE + CALC + "setkvbase bus=a kvll=0.48\nsetkvbase a_end 0.48",
        0.48,
        True,
    ),
    "given, and high": (LANE + "set voltagebases=[13.2 0.48]\n" + CALC, 0.48, True),
    "given": (LANE + "set voltagebases=[13.2 0.4]\n" + CALC, 0.4, False),
    "default list that fits": (
        SOURCE.format(12.47) + street("a", 0.48, 12.47, 0.48) + CALC,
        0.48,
        False,
    ),
}


def solved(feeder, **options):
    result = dss_flexbound.solve(feeder, setpoints="unity", watch=["a_end"], **options)
    return result, result.snapshot.v_pu[0]


@pytest.mark.parametrize("kind", SCRIPTS)
def test_the_base_of_a_street(write_script, engine_name, kind):
    text, kv, is_noted = SCRIPTS[kind]
    dss = opendssdirect.NewContext()
    send(dss, text + "\nsolve")
    dss.Circuit.SetActiveBus("a_end")
    result, v_pu = solved(write_script(text), engine=engine_name)
    assert v_pu == pytest.approx(dss.Bus.VMagAngle()[0] * 3**0.5 / 1e3 / kv, rel=1e-4)
    assert any("base" in each.lower() for each in result.notes) == is_noted


def test_the_range_ends_at_the_windings_limit_in_plain_opendss(write_script):
    result, _ = solved(write_script(LANE + CALC))
    dss = opendssdirect.NewContext()
    send(dss, f"{LANE}{CALC}edit pvsystem.a %pmpp={(2 + result.dp_plus_kw) / 2}\nsolve")
    dss.Circuit.SetActiveBus("a_end")
    assert dss.Bus.VMagAngle()[0] == pytest.approx(1.05 * 440 / 3**0.5, rel=3e-4)


@pytest.mark.parametrize("ending", ["", "set voltagebases=[13.2 0.42]"])
def test_a_live_circuit_does_not_get_the_default_either(engine, ending):
    dss = engine("")
    send(dss, f"clear\n{LANE}{CALC}{ending}\nsolve")
    found = dss_flexbound.inspect(dss)
    assert [level.kv for level in found.levels] == [0.44]
    assert any("gives no voltage base" in each for each in found.notes)
