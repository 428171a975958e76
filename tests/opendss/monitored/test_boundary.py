"""The reactive power at the boundary, against OpenDSS's own figure and by hand."""

import math

import numpy as np
import pytest
from small_feeders import MIXED, two_bus

from dss_flexbound import InputError, Options, Result, solve, verify
from dss_flexbound.cosim.roles.promise import count_violations
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.verifier.slopes import Circuit, Slopes

SOURCES = {
    "stiff": "Edit Vsource.source R1=0 X1=1e-7 R0=0 X0=1e-7",
    "weak": "Edit Vsource.source Z1=[0.1 0.6] Z0=[0.3 1.1]\nNew Load.here bus1=source.2 phases=1"
    " kV=2.4 kW=200 kvar=90",
    "two": "New Vsource.other bus1=far basekV=4.16 pu=1.0 angle=-1 MVAsc3=10 MVAsc1=10",
    "earthed through a reactor": "Edit Vsource.source bus2=star.1.1.1\n"
    "New Reactor.earth phases=1 bus1=star.1 R=0.1 X=0.5",
}
WIDE = {"v_min_pu": 0.5, "v_max_pu": 1.5, "setpoints": "unity", "load_flex": 0}
LOSSLESS = two_bus(x_ohm=10).replace("R1=10 R0=10", "R1=0 R0=0")


def drawn_kvar(kw):
    """For so many kW at unity power factor behind X = 10 Ω at 10 kV: Q = X·(P² + Q²)/V²."""
    return (1 - math.sqrt(1 - 4e-8 * kw**2)) / 2e-4


@pytest.mark.parametrize("source", SOURCES)
def test_every_model_reads_what_opendss_draws_and_has_its_slopes(write_script, source):
    path = write_script(f"{MIXED}{SOURCES[source]}\nCalcVoltageBases\nSolve")
    with Feeder.open(path).hold(Options(max_boundary_kvar=50, mode="q")) as plant:
        point, error = plant.point, 0.01
        setpoints, dp_kw = -0.3 * point.law.upper, 0.5 * point.resources.room_up_kw
        monitored, row = point.monitored, len(point.monitored.names) - 1
        base_kvar, steps = monitored.groups[-1].unit, 5 * np.eye(len(dp_kw))

        def kvar(dp_kw, error):
            return plant.flow(dp_kw, setpoints, source_error=error).load_va.imag / 1e3

        by_kw = [(kvar(dp_kw + each, error) - kvar(dp_kw - each, error)) / 10 for each in steps]
        by_source = (kvar(dp_kw, error + 1e-3) - kvar(dp_kw, error - 1e-3)) / 2e-3
        flow = plant.flow(dp_kw, setpoints, source_error=error)
    model = AcModel(point)
    model.set_setpoints(setpoints)
    du = np.zeros((1, model.state_size))
    ours = model.solve(dp_kw[None], np.array([row]), du, du, 1e-9, np.array([error]))
    slopes = Slopes(Circuit(point, setpoints), dp_kw, flow, error)
    for value in (flow.values[row], ours.values[0, row]):
        assert monitored.show(row, 0, value)[1] == pytest.approx(flow.load_va.imag / 1e3, abs=1e-2)
    for found in (ours.by_kw[0], slopes.rows([row])[0]):
        assert base_kvar * found == pytest.approx(by_kw, abs=1e-4)
    for found in (ours.by_source[0], slopes.by_source[row] / (1 + error)):
        assert base_kvar * found == pytest.approx(by_source, rel=1e-2)


@pytest.mark.parametrize("engine", ["opendssdirect", "py-dss-interface"])
def test_a_current_source_counts_and_an_edited_impedance_is_read_again(write_script, engine):
    pytest.importorskip(engine.replace("-", "_"))
    path = write_script(f"{MIXED}New Isource.i bus1=near amps=20 angle=-60\nSolve")
    feeder = Feeder.open(path, engine)
    for command in ("Solve", "Edit Vsource.source Z1=[0.1 0.6] Z0=[0.3 1.1]"):
        feeder.engine.command(command)
        with feeder.hold(Options(max_boundary_kvar=50)) as plant:
            flow = plant.flow(plant.point.resources.room_up_kw / 2, None, source_error=0.02)
            _, kvar = plant.point.monitored.show(len(flow.values) - 1, 0, flow.values[-1])
        assert kvar == pytest.approx(flow.load_va.imag / 1e3, abs=1e-2)


def test_losses_alone_end_the_range_though_they_have_no_slope(write_script):
    path = write_script(LOSSLESS)
    result = solve(path, max_boundary_kvar=drawn_kvar(300), **WIDE)
    assert (result.dp_minus_kw, result.dp_plus_kw) == pytest.approx((-300, 300), abs=0.5)
    assert result.boundary_kvar == pytest.approx((-drawn_kvar(300), drawn_kvar(300)), abs=1e-3)
    assert (result.status, result.limited_by("up")) == ("secure", "kvar_max at boundary")
    assert Result.read(write_script(result.to_json(), "result.json")) == result
    assert verify(path, result).passed

    verdict = verify(path, result.model_copy(update={"dp_plus_kw": 320}))
    assert (verdict.passed, verdict.violations, verdict.findings[0].name) == (False, 1, "boundary")
    assert verdict.findings[0].worst == pytest.approx(drawn_kvar(320), abs=1e-3)
    assert not verify(path, result.model_copy(update={"boundary_kvar": (-8.0, 8.0)})).passed

    with Feeder.open(path).hold(result.options) as plant:
        for kw, count in ((295, 0), (320, 1)):
            cells = count_violations(plant.point, (), plant.flow(np.array([0, kw]), None))
            # OpenDSS stops when magnitudes repeat, which without resistance is before the Q² term.
            assert cells["max_kvar"] == pytest.approx(drawn_kvar(kw), abs=0.02)
            assert (cells["boundary_violations"], cells["violations"]) == (count, 0)


def test_the_interval_gives_way_to_errors_alone_unless_it_is_strict(write_script):
    path, options = write_script(LOSSLESS), WIDE | {"max_boundary_kvar": 1, "load_uncertainty": 0.4}
    result = solve(path, **options)
    assert (result.status, result.width_kw) == ("degraded", pytest.approx(0, abs=0.5))
    assert result.boundary_kvar == pytest.approx((-1, drawn_kvar(200)), abs=1e-3)
    assert [(each.name, each.limit) for each in result.at_risk] == [("boundary", "kvar_max")]
    strict = solve(path, strict=True, **options)
    assert (strict.status, strict.boundary_kvar) == ("infeasible", None)


def test_zero_is_a_limit_and_what_cannot_honour_one_says_so(write_script):
    path = write_script(MIXED)
    assert solve(path).boundary_kvar is None
    result = solve(path, max_boundary_kvar=0, prove=True, v_min_pu=0.9)
    assert (result.status, result.width_kw) == ("secure", pytest.approx(0, abs=0.5))
    assert result.boundary_kvar[0] == result.boundary_kvar[1] > 0
    assert not result.proved
    assert "max_boundary_kvar" in result.proof.obstacles[0]
    for refused in ({"method": "duality"}, {"linear": True}, {"max_boundary_kvar": -1}):
        with pytest.raises(InputError, match="max_boundary_kvar"):
            solve(path, **{"max_boundary_kvar": 0} | refused)
