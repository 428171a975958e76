"""The linear bound, against the same linear problem written out as one LP per pair of budgets."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import dss_flexbound
from dss_flexbound.opendss.circuit.feeder import Feeder


def slopes_by_differences(plant):
    """Of every voltage, by each resource's kW and each inverter's setpoint, without dispatch."""
    point = plant.point
    rest, zero = np.zeros(len(point.resources.names)), np.zeros(len(point.law.upper))
    idle = plant.flow(rest, zero).values
    by_kw = [(idle - plant.flow(-0.5 * k, zero).values) / 0.5 for k in np.eye(len(rest))]
    steps = 1e-2 * point.law.upper
    by_setpoint = [(plant.flow(rest, k).values - idle) / k.sum() for k in np.diag(steps)]
    return idle, np.array(by_kw).T, np.array(by_setpoint).T


def feasible(point, slopes, budgets_kw):
    """Each follower is replaced by its dual: λ·budget + Σ room·μ, with μ ≥ gain − λ."""
    idle, by_kw, by_setpoint = slopes
    law, resources = point.law, point.resources
    (nodes, count), rooms = by_kw.shape, (resources.room_up_kw, resources.room_down_kw)
    cross = np.zeros((nodes, count, len(law.upper)))
    inverter, each = point.inverters.index, np.arange(len(law.upper))
    cross[:, inverter, each] = law.follows_power * by_setpoint / resources.p_kw[inverter]
    on_setpoints, on_duals, bounds = [], [], []
    for way, room, budget in zip((1, -1), rooms, budgets_kw, strict=True):
        own = np.block([[budget, room], [-np.ones((count, 1)), -np.eye(count)]])
        for side, limit in ((1, point.monitored.upper), (-1, point.monitored.lower)):
            for n in np.flatnonzero(point.monitored.is_promised):  # Frozen deadbands limit nothing.
                on_setpoints.append(side * np.vstack([by_setpoint[n], way * cross[n]]))
                on_duals.append(own)
                bounds.append(side * np.r_[limit[n] - idle[n], -way * by_kw[n]])
    rows = sparse.hstack([1e4 * np.vstack(on_setpoints), sparse.block_diag(on_duals)])
    limits = [*zip(law.lower, law.upper, strict=True), *[(0, None)] * (rows.shape[1] - len(each))]
    solution = linprog(np.zeros(rows.shape[1]), rows, 1e4 * np.concatenate(bounds), bounds=limits)
    return solution.status == 0


@pytest.mark.parametrize("mode", ["pf", "q"])
def test_no_budgets_beyond_the_bound_are_feasible_and_some_near_it_are(corpus, mode):
    script = corpus / "cases/ieee13_pv.dss"
    result = dss_flexbound.solve(script, mode=mode)
    with Feeder.open(script).hold(result.options) as plant:
        point, slopes = plant.point, slopes_by_differences(plant)

    def reachable(width_kw):
        ups = np.linspace(width_kw + result.available_minus_kw, result.available_plus_kw, 7)
        return any(feasible(point, slopes, (up, width_kw - up)) for up in ups)

    assert not reachable(1.005 * result.linear_bound_kw)
    assert reachable(0.97 * result.linear_bound_kw)
    assert result.gap == pytest.approx(1 - result.width_kw / result.linear_bound_kw)
