"""Each form of a source voltage, through a real broker in this process."""

import cmath
import json
import math
from contextlib import contextmanager
from itertools import count
from random import Random

import helics as h
import numpy as np
import opendssdirect
import pytest
from cosim.samples import study
from small_feeders import MIXED, two_bus

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.core.results.promise import promising
from dss_flexbound.core.settings.options import Options
from dss_flexbound.cosim.keys import units_of
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.roles.source_voltage import SourceVoltage
from dss_flexbound.cosim.units import SOURCE_BY_PHASE, SOURCE_LABELS
from dss_flexbound.methods.choice import solver_for
from dss_flexbound.opendss.circuit.feeder import Feeder

NEUTRAL_V = 1e4 / math.sqrt(3)
ABC = np.exp(-2j * np.pi / 3 * np.arange(3))
UNEQUAL = np.array([1.02, 0.99 * cmath.rect(1, 0.02), 0.97]) * ABC
BETWEEN = UNEQUAL - np.roll(UNEQUAL, -1)
NUMBERS = count()


@pytest.fixture
def connect(write_script):
    """Yields a function that publishes values, and returns the phases at the source's bus."""

    @contextmanager
    def connect(kind, unit, labels=("source_voltage",), units=None, **keys):
        feeder, name = Feeder.open(write_script(two_bus())), f"broker{next(NUMBERS)}"
        plan = study(feeders=[{"name": "town", "model": "a.dss", **keys}], units=units or {})
        broker = h.helicsCreateBroker("inproc", name, "-f 1 --loglevel=no_print")
        config = {
            "core_type": "inproc",
            "core_name": f"{name}core",
            "broker": name,
            "publications": [
                {"key": k, "type": kind, "unit": unit, "global": True} for k in labels
            ],
            "inputs": [{"target": each, "connection_optional": True} for each in SOURCE_LABELS],
        }
        handle = h.helicsCreateValueFederateFromConfig(json.dumps(config | {"name": "town"}))
        ours = units_of({"publications": [], "subscriptions": []}, plan.units)
        link = Link(handle, {each: each for each in SOURCE_LABELS}, plan, "town", ours)
        source, intervals = SourceVoltage(link, plan.feeders[0], feeder.source), count()

        def send(*values):
            for label, value in zip(labels, values, strict=True):
                publication = h.helicsFederateGetPublication(handle, label)
                if kind == "complex_vector":
                    h.helicsPublicationPublishComplexVector(publication, list(value))
                else:
                    publication.publish(value)
            link.advance(next(intervals), Phase.LIMITS)
            if source.listen():
                source.apply()
            with feeder.hold(Options()) as plant:
                return plant.point.network.volts[:3] / NEUTRAL_V

        handle.enter_executing_mode()
        try:
            yield send
        finally:
            h.helicsFederateDisconnect(handle)
            h.helicsBrokerDisconnect(broker)

    return connect


@pytest.mark.parametrize(
    ("kind", "unit", "value", "keys", "expected_pu"),
    [
        ("vector", "", [1.0, 1.0, 1.0], {}, 1),
        ("double", "p.u.", 1.02, {"tap_ratio": 1.01}, 1.0302),
        ("double", "kV", 10.2, {}, 1.02),
        ("double", "", 10.2, {"units": {"source_voltage": "KV"}}, 1.02),
        ("double", "pu", 1.02, {"units": {"source_voltage": "V"}}, 1.02),
        ("complex", "V", cmath.rect(1.02 * NEUTRAL_V, 2), {}, 1.02),
        ("complex", "V", 1.03 * 138e3 / math.sqrt(3) + 0j, {"source_base_kv": 138}, 1.03),
        ("vector", "", [0.6, 0.8], {}, 1),
        ("any", "", [1.02, 1.0, 0.97], {}, [1.02, 1.0, 0.97]),
        ("string", "V", "+6000+8000j", {}, 1),
        ("vector", "V", (NEUTRAL_V * UNEQUAL).view(float).tolist(), {}, abs(UNEQUAL)),
        ("complex_vector", "pu", 1j * UNEQUAL, {}, abs(UNEQUAL)),
        ("complex_vector", "V", NEUTRAL_V * BETWEEN, {}, abs(UNEQUAL - UNEQUAL.mean())),
    ],
)
def test_a_voltage_is_read_by_its_type_and_unit(connect, kind, unit, value, keys, expected_pu):
    with connect(kind, unit, **keys) as send:
        assert abs(send(value)) == pytest.approx(expected_pu, abs=1e-6)


def test_phases_may_have_keys_of_their_own_and_become_equal_again(connect):
    with connect("complex", "V", SOURCE_BY_PHASE) as send:
        seen = send(*(NEUTRAL_V * UNEQUAL).tolist())
        assert seen / seen[0] == pytest.approx(UNEQUAL / UNEQUAL[0], abs=1e-6)
        assert send(*(NEUTRAL_V * ABC).tolist()) == pytest.approx(ABC, abs=1e-6)


def test_a_sag_is_not_taken_for_the_other_base(connect):
    with connect("double", "V") as send:
        send(1e4)
        assert abs(send(NEUTRAL_V)) == pytest.approx(1 / math.sqrt(3), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "unit", "value", "cause"),
    [
        ("double", "", 7200.0, "7200 pu, and not between"),
        ("double", "", 0.0, "0 pu, and not between"),
        ("double", "", -1.0, "finite and positive"),
        ("double", "", math.nan, "finite and positive"),
        ("double", "kV", 138.0, "source_base_kv"),
        ("double", "kW", 1.0, "cannot be in 'kW'"),
        ("vector", "", [1.0] * 4, "has 4 numbers"),
        ("vector", "kV", [10.0, 10.1, 9.9], "must come as phasors"),
        ("complex_vector", "", ABC.conj(), "order a, b, c"),
        ("string", "", "high", "no number"),
    ],
)
def test_an_implausible_voltage_is_refused_with_its_cause(connect, kind, unit, value, cause):
    with connect(kind, unit) as send, pytest.raises(FederateError, match=cause):
        send(value)


def test_one_phase_is_not_enough(connect):
    refused = pytest.raises(FederateError, match="or all of source_voltage_a")
    with connect("double", "", SOURCE_BY_PHASE[:1]) as send, refused:
        send(1.0)


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_an_unbalanced_source_is_three_sources_and_its_range_holds(write_script, engine):
    """Plain OpenDSS has a stiff source on each phase, and the impedance as a line."""
    pytest.importorskip(engine.replace("-", "_"))
    ohms = "R1=0.1 X1=0.3 R0=0.2 X0=0.8"
    feeder = Feeder.open(write_script(MIXED + f"\nEdit Vsource.source {ohms}"), engine)
    phasors = np.array([1.02, 1.01 * cmath.rect(1, 0.01), 1.025]) * ABC
    phasors *= np.exp(-1j * np.angle((phasors / ABC).sum()))
    feeder.source.set_phasors(phasors)
    plain = opendssdirect.NewContext()
    plain(MIXED)
    plain(f"Disable Vsource.source\nNew Line.z bus1=behind bus2=source {ohms} C1=0 C0=0 length=1")
    for k, each in enumerate(1.005 * phasors, start=1):
        size = f"basekv={4.16 / math.sqrt(3)} pu={abs(each)} angle={np.degrees(np.angle(each))}"
        plain(f"New Vsource.p{k} phases=1 bus1=behind.{k} {size} R1=0 X1=1e-7 R0=0 X0=1e-7")
    plain("Set tolerance=1e-9 maxiterations=100\nSolve")
    expected = np.array(plain.Circuit.YNodeVArray()).view(complex)
    expected = dict(zip(map(str.lower, plain.Circuit.YNodeOrder()), expected, strict=True))
    plain.Circuit.SetActiveElement("Line.z")
    phases_va = -1e3 * np.array(plain.CktElement.Powers()).view(complex)[3:]

    options = Options(source_uncertainty=0.005)
    with feeder.hold(options) as plant:
        assert feeder.source.voltage_pu() == pytest.approx(abs((phasors / ABC).mean()))
        resources, rng = plant.point.resources, Random(0)
        flow = plant.flow(0 * resources.p_kw, None, source_error=0.005)
        assert flow.volts == pytest.approx([expected[n] for n in plant.node_names], abs=0.01)
        assert feeder.source.load_by_phase_va() == pytest.approx(phases_va, abs=5)
        assert flow.load_va == pytest.approx(phases_va.sum(), abs=5)
        result = solver_for(options).solve(plant)
        assert result.passed and result.dp_plus_kw > 0
        setpoints = np.array([r.setpoint for r in result.resources if r.setpoint is not None])
        for _ in range(20):
            dp_kw = resources.room_up_kw * [rng.random() ** 3 for _ in resources.names]
            dp_kw *= min(result.dp_plus_kw / dp_kw.sum(), 1)
            values = plant.flow(dp_kw, setpoints, source_error=0.005).values
            assert promising(plant.point.monitored, result.at_risk).violations(values) == 0


def test_a_source_with_a_shape_refuses_unequal_phases(write_script):
    shape = "New LoadShape.s npts=1 mult=[1]\nEdit Vsource.source daily=s"
    with pytest.raises(InputError, match="cannot take three unequal voltages"):
        Feeder.open(write_script(two_bus() + shape)).source.set_phasors(UNEQUAL)
