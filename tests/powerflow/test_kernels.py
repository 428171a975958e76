"""The compiled kernels, against plain NumPy statements of their formulas."""

import numpy as np
import pytest
from plain_model import PlainModel
from scipy.sparse import csr_array

from dss_flexbound import Options
from dss_flexbound.core.model.curves import CurveTable, Priority
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.powerflow.blocks import pack, unpack
from dss_flexbound.powerflow.elimination import Elimination, bus_graph
from dss_flexbound.powerflow.fixed_point import FixedPointModel
from dss_flexbound.powerflow.iteration import iterate, largest
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.substitution import substitute

RING = """
    new circuit.ring basekv=12.47 pu=1.01 mvasc3=150 mvasc1=120
    new line.a bus1=sourcebus bus2=a r1=0.9 x1=1.4 r0=1.8 x0=3.6 length=1
    new line.b bus1=a bus2=b r1=0.9 x1=1.1 r0=1.8 x0=3 length=1
    new line.c bus1=b bus2=c r1=1.2 x1=1.1 r0=1.8 x0=3 length=1
    new line.d bus1=c bus2=a r1=1.9 x1=2.1 r0=2.8 x0=4 length=1
    new load.wye bus1=a kv=12.47 kw=500 kvar=200 model=5
    new load.below bus1=b conn=delta kv=14 kw=400 kvar=150 model=1
    new load.above bus1=c.1.2 phases=1 conn=delta kv=11 kw=150 kvar=40 model=1
    new load.single bus1=c.3 phases=1 kv=7.2 kw=250 kvar=90 vminpu=0.8 vmaxpu=1.2
    new pvsystem.delta bus1=b conn=delta kv=12.47 kva=900 pmpp=700 %pmpp=50
    new pvsystem.two bus1=a.1.3 phases=2 kv=12.47 kva=400 pmpp=300 %pmpp=50
    new pvsystem.single bus1=c.3 phases=1 kv=7.2 kva=500 pmpp=400 %pmpp=50
    set voltagebases=[12.47]
    calcvoltagebases
"""


@pytest.fixture
def ring(write_script):
    def point(**options):
        with Feeder.open(write_script(RING)).hold(Options(**options)) as plant:
            return plant.point

    return point


def both_models(point, kind=AcModel):
    setpoints = 0.3 * point.law.lower + 0.7 * point.law.upper
    model = kind(point)
    model.set_setpoints(setpoints)
    return model, PlainModel(point, setpoints, frozen=not kind.is_exact)


def assert_solves_alike(model, plain, count, with_source=True):
    point, rng = model.point, np.random.default_rng(count)
    size, inverters = len(point.resources.names), point.inverters.index
    dp_kw = 100 * rng.normal(size=(count, size)) + 30j * rng.normal(size=(count, size))
    source = with_source * rng.uniform(-0.02, 0.02, count)
    rows = -1 - np.arange(count)[::-1] + len(point.monitored.names)
    start = np.zeros((count, model.state_size))
    flows = model.solve(dp_kw, rows, start, start, 1e-11, source if with_source else None)
    for k in range(count):
        values, q_kvar, response = plain.solve(dp_kw[k], source[k])
        assert flows.values[k] == pytest.approx(values, abs=1e-8)
        assert flows.q_kvar[k] == pytest.approx(q_kvar, abs=1e-4)
        assert flows.response[k] == pytest.approx(response, abs=1e-6)
    kva = 0.1 * np.r_[np.eye(size), 1j * np.eye(size)[inverters]]
    steps = [(each, 0.0) for each in kva] + [(0.0, 1e-5)]
    expected = plain.slopes(dp_kw[-1], source[-1], steps)[:, rows[-1]]
    slopes = np.r_[flows.by_kw[-1], flows.by_kvar[-1]]
    assert 0.1 * slopes == pytest.approx(expected[:-1], abs=1e-4 * np.abs(expected[:-1]).max())
    if with_source:
        assert flows.by_source[-1] == pytest.approx(expected[-1] / 1e-5, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(("mode", "count"), [("pf", 1), ("q", 8), ("voltvar", 11)])
def test_flows_and_derivatives(ring, mode, count):
    assert_solves_alike(*both_models(ring(mode=mode)), count)


def test_a_quotient(ring):
    model, plain = both_models(ring(mode="q", max_unbalance=0.03))
    assert len(model.point.monitored.names) - 1 in model.reduced.divided
    assert_solves_alike(model, plain, 3)


def test_a_curve_with_a_dead_band(ring):
    point = ring(mode="voltvar")
    with_band = ((0.96, 1), (0.995, 0), (1.005, 0), (1.05, -1))
    point.law.var = CurveTable([((0.99, 0.5), (1.02, -1)), with_band, with_band])
    assert_solves_alike(*both_models(point), 9)


@pytest.mark.parametrize("priority", list(Priority)[1:])
@pytest.mark.parametrize("most_share", [1, 0.5])
def test_curves_that_take_back_power(ring, priority, most_share):
    steep = {"volt_var_points": "0.96:1,1.04:-1", "volt_watt_points": "0.9:1,1.1:0.2"}
    point = ring(mode="ieee1547a", **steep)
    point.law.priority[:] = priority
    point.law.watt.values *= most_share
    point.law.watt.slopes *= most_share
    assert_solves_alike(*both_models(point), 9)


def test_single_precision(ring, monkeypatch):
    monkeypatch.setattr("dss_flexbound.powerflow.model._LARGE_FROM_STATES", 0)
    model, plain = both_models(ring(mode="voltvar"))
    dp_kw = 100 * np.random.default_rng(0).normal(size=(9, len(model.point.resources.names)))
    flows = model.solve(dp_kw, np.zeros(9, int), np.zeros((9, model.state_size)), None, 1e-7)
    assert flows.values.dtype == np.float32
    assert flows.values == pytest.approx(np.array([plain.solve(k)[0] for k in dp_kw]), abs=1e-6)


def test_the_fixed_point_model(ring):
    assert_solves_alike(*both_models(ring(mode="voltvar"), FixedPointModel), 2, with_source=False)


@pytest.mark.parametrize("mode", ["pf", "voltvar"])
def test_the_linear_model(ring, mode):
    model, plain = both_models(ring(mode=mode))
    model.linearise()
    model.linearise()
    point = model.point
    size, rows = len(point.resources.names), np.arange(len(point.monitored.names))
    kva = np.r_[np.eye(size), 1j * np.eye(size)[point.inverters.index]]
    expected = plain.slopes(np.zeros(size), 0.0, [(each, 0.0) for each in kva])
    close = 1e-4 * np.abs(expected).max()
    assert pytest.approx(expected, abs=close) == np.hstack(model.sensitivities(rows)).T
    assert model.linear_change(kva) == pytest.approx(expected, abs=close)
    along = np.exp(-1j * np.angle(model.idle_phasors()))[:, None]
    by_kw = (model.phasor_sensitivities(rows) * along).real
    assert pytest.approx(expected[:size], abs=close) == by_kw.T
    kvar = np.array([20.0, 0.0, 5.0])
    assert (model.most_effect_pu(kvar) >= kvar @ np.abs(expected[size:]) - close).all()


def test_no_wrong_shape_reaches_a_kernel(ring):
    model = AcModel(ring())
    dp_kw, state = np.zeros((2, len(model.point.resources.names))), np.zeros((2, model.state_size))
    right = {"dp_kw": dp_kw, "rows": np.zeros(2, int), "du": state, "adjoint": state}
    right["source"] = np.zeros(2)
    for name, array in right.items():
        with pytest.raises(ValueError, match="shape"):
            model.solve(**right | {name: array[..., 1:]}, tolerance_pu=1e-6)
    with pytest.raises(IndexError):
        model.phasor_sensitivities(np.array([1000]))
    assert len(model.solve(**{k: v[:0] for k, v in right.items()}, tolerance_pu=1e-6).values) == 0


@pytest.mark.parametrize("seed", range(4))
def test_factors_of_a_meshed_network(seed):
    rng = np.random.default_rng(seed)
    bus = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 4, 30)))
    joined = (rng.random((30, 30)) < 0.03 * seed) | np.eye(30, dtype=bool)
    pattern = (joined | joined.T)[np.ix_(bus, bus)]
    elimination = Elimination(bus_graph(csr_array(pattern), bus), bus)
    rows, columns = np.nonzero(pattern[np.ix_(elimination.order, elimination.order)])
    cells = rng.normal(size=(len(rows), 4)) + np.outer(rows == columns, [0, -30, 30, 0])
    entries, dense = np.zeros((elimination.entry_count, 4)), np.zeros((len(bus), 2, len(bus), 2))
    entries[elimination.places(rows, columns)] = cells
    dense[rows, :, columns] = cells.reshape(-1, 2, 2)
    dense = dense.reshape(2 * len(bus), -1)
    sides = rng.normal(size=(8, len(dense) + 2)) * (rng.random(len(dense) + 2) < 0.3)
    for factors, matrix in zip(
        elimination.factorise(entries, float), (dense, dense.T), strict=True
    ):
        blocks = pack(sides, float)
        substitute(factors, blocks[0])
        expected = np.c_[np.linalg.solve(matrix, sides[:, :-2].T).T, np.zeros((8, 2))]
        assert unpack(blocks, 8) == pytest.approx(expected, abs=1e-12)


def test_a_singular_matrix_is_refused():
    elimination = Elimination({0: set()}, np.array([0]))
    with pytest.raises(np.linalg.LinAlgError):
        elimination.factorise(np.ones((1, 4)), float)


@pytest.mark.parametrize("shape", [(0, 3), (1, 0), (1, 5), (8, 16), (19, 603)])
def test_rows_become_lanes_and_come_back(shape):
    table = np.random.default_rng(0).normal(size=shape)
    blocks = pack(table, float)
    for row in range(8 * len(blocks)):
        assert np.array_equal(blocks[row // 8, :, row % 8], table[min(row, len(table) - 1)])
    assert np.array_equal(unpack(blocks, len(table)), table)


def test_the_steps_of_the_iteration():
    rng = np.random.default_rng(0)
    matrix, weight, states = rng.normal(size=(6, 6)) / 5, rng.uniform(0.5, 2, 6), []
    start, offset = rng.normal(size=(2, 2, 6, 8))
    offset[1, 2, 3] = np.nan
    assert np.array_equal(largest(start, weight), np.abs(start * weight[:, None]).max(axis=1))

    def step(state, image):
        states.append(state.copy())
        image[:] = matrix @ state + offset

    found, error = iterate(step, start, weight, 1e-6)
    images = matrix @ np.array(states) + offset
    residuals = (images - states) * weight[:, None]
    turns = np.diff(residuals, axis=0)
    shares = np.clip((turns * residuals[1:]).sum(axis=2) / (turns**2).sum(axis=2), -5, 0.9)
    mixed = images[1:] - shares[:, :, None] * np.diff(images, axis=0)
    np.testing.assert_allclose(states[1:], np.r_[images[:2], mixed[1:-1]], atol=1e-12)
    np.testing.assert_allclose(error, np.abs(residuals[-1]).max(axis=1), atol=1e-12)
    np.testing.assert_allclose(found, images[-1], atol=1e-12)
    assert np.nanmax(error) <= 1e-6 < np.nanmax(np.abs(residuals[-2]))
