"""The single-level reformulation, as a Pyomo model.

With the voltages eliminated, the follower that moves in direction s = ±1 solves

    max  c + a·x + b·q                                  ±|v|, less its limit
    s.t. 0 ≤ x ≤ room                             (μ)   each device's bounds
         Σ x ≤ budget                             (λ)   the aggregate flexibility
         q = setpoint·g,  g = p + s·x, 1 or φ(v)  (ν)   the mode: pf, q or voltvar
         by_kw·s·x + by_kvar·q ≤ room             (η)   the inverter constraints

Powers are in units of `base_kw` and voltages in per cent, which suits the solvers' tolerances.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dss_flexbound.core.arrays import Floats
from dss_flexbound.duality.dual_bounds import dual_bounds
from dss_flexbound.duality.problem import DOWN, SIGN, UP, Follower, Problem, UpperDecision
from dss_flexbound.powerflow.linearisation import Affine

_PER_CENT = 100.0


def single_level(
    problem: Problem,
    followers: Iterable[Follower],
    up_share: float | None = None,
    primal: bool = True,
) -> pyo.ConcreteModel:
    """The leader with these followers. With `up_share`, Δp+ is that share of the width.

    By weak duality, the dual constraints alone allow the same ranges and setpoints. Without
    `primal` the model holds only those, and has far fewer products.
    """
    point, base_kw = problem.point, _base_kw(problem)
    model = pyo.ConcreteModel(name="flexibility")
    model.base_kw = pyo.Param(initialize=base_kw)
    model.dp_plus = pyo.Var(bounds=(0.0, float(problem.available_kw[UP]) / base_kw))
    model.dp_minus = pyo.Var(bounds=(-float(problem.available_kw[DOWN]) / base_kw, 0.0))
    bounds = (np.array([problem.lower, problem.upper]) / _setpoint_units(problem)).T.tolist()
    model.setpoint = pyo.Var(
        _inverters(problem), bounds=dict(zip(_inverters(problem), map(tuple, bounds), strict=True))
    )

    up, down = problem.weights.tolist()
    model.width = pyo.Objective(expr=up * model.dp_plus - down * model.dp_minus, sense=pyo.maximize)
    up_share = problem.up_share(up_share)
    if up_share is not None:
        model.shape = pyo.Constraint(
            expr=(1 - up_share) * model.dp_plus == -up_share * model.dp_minus
        )

    if point.law.has_droop and len(problem.faces.room):
        # Otherwise the leader could win by leaving a follower no dispatch at all.
        model.at_rest = pyo.Block()
        _add_inverters(model.at_rest, problem, np.zeros(problem.room_kw.shape[1]))

    keyed = {problem.name_of(follower): follower for follower in followers}
    model.follower = pyo.Block(list(keyed))
    for key, follower in keyed.items():
        block, objective = model.follower[key], problem.objective(follower)
        budget = (model.dp_plus, -model.dp_minus)[follower.direction]
        _add_dual(block, problem, follower.direction, objective, budget)
        block.limit = pyo.Constraint(expr=block.dual_objective <= 0)
        if primal:
            _add_primal(block, problem, follower.direction, objective, budget)
            block.strong_duality = pyo.Constraint(
                expr=block.primal_objective >= block.dual_objective
            )
    return model


def offer_of(model: pyo.ConcreteModel, problem: Problem) -> UpperDecision:
    """The solved model's decision. A setpoint on which nothing depends stays as it is now."""
    found = np.array([each.value for each in model.setpoint.values()], dtype=float)
    setpoints = np.where(
        np.isnan(found), problem.point.law.present(), found * _setpoint_units(problem)
    )
    budgets_kw = np.array([model.dp_plus.value, -model.dp_minus.value]) * _base_kw(problem)
    return UpperDecision(
        np.clip(setpoints, problem.lower, problem.upper),
        np.clip(budgets_kw, 0.0, problem.available_kw),
    )


def _add_primal(
    block: pyo.Block, problem: Problem, direction: int, objective: Affine, budget: Any
) -> None:
    base_kw = _base_kw(problem)
    room = dict(
        zip(problem.point.resources.names, problem.room_kw[direction] / base_kw, strict=True)
    )
    block.x = pyo.Var(list(room), bounds=lambda _, name: (0.0, float(room[name])))
    x = _vector(block.x)
    block.aggregate = pyo.Constraint(expr=pyo.quicksum(x) <= budget)
    q = _add_inverters(block, problem, SIGN[direction] * x)
    change = _dot(objective.by_kw, x) + _dot(objective.by_kvar, q)
    block.primal_objective = pyo.Expression(
        expr=_PER_CENT * (float(objective.constant) + base_kw * change)
    )


def _add_inverters(block: pyo.Block, problem: Problem, dp: Any) -> Any:
    """Add the inverters' q under the dispatch `dp`, their mode and their constraints."""
    point, faces, base_kw = problem.point, problem.faces, _base_kw(problem)
    kva = dict(zip(_inverters(problem), point.inverters.kva / base_kw, strict=True))
    capped = len(faces.room) > 0
    block.q = pyo.Var(list(kva), bounds=lambda _, i: (-kva[i], kva[i]) if capped else (None, None))
    q, own_dp = _vector(block.q), dp[point.inverters.index]
    g = _g_at_rest(problem).astype(object)
    g[point.law.follows_power] += own_dp[point.law.follows_power]
    for row, i in enumerate(np.flatnonzero(point.law.follows_voltage).tolist()):
        curve = problem.linear.response
        g[i] += base_kw * (_dot(curve.by_kw[row], dp) + _dot(curve.by_kvar[row], q))
    block.mode, block.inverter = pyo.ConstraintList(), pyo.ConstraintList()
    for i, setpoint in enumerate(block.model().setpoint.values()):
        block.mode.add(q[i] == setpoint * g[i])
    for i, a, b, room in zip(faces.inverter, faces.by_kw, faces.by_kvar, faces.room, strict=True):
        block.inverter.add(float(a) * own_dp[i] + float(b) * q[i] <= float(room) / base_kw)
    return q


def _add_dual(
    block: pyo.Block, problem: Problem, direction: int, objective: Affine, budget: Any
) -> None:
    point, faces, base_kw = problem.point, problem.faces, _base_kw(problem)
    law, index, sign, scale = point.law, point.inverters.index, SIGN[direction], _PER_CENT * base_kw
    bounds, room = dual_bounds(problem, direction, objective), problem.room_kw[direction] / base_kw
    movers, droops = (
        np.flatnonzero((room > 0) & (bounds.gain > 0)),
        np.flatnonzero(law.follows_voltage),
    )
    block.lam = pyo.Var(bounds=(0.0, float(scale * bounds.gain[movers].max(initial=0.0))))
    block.mu = _variables(movers, np.zeros(len(movers)), scale * bounds.gain[movers])
    block.eta = _variables(bounds.faces, np.zeros(len(bounds.faces)), scale * bounds.eta)
    block.nu = _variables(droops, *(scale * bounds.nu))
    block.omega = pyo.Var(droops.tolist())
    block.by_x, block.by_q, block.product = (pyo.ConstraintList() for _ in range(3))

    # What a unit of each x and each q is worth, once the constraints on it are paid for.
    gain, nu = (scale * objective.by_kw).astype(object), (scale * objective.by_kvar).astype(object)
    for face, eta in block.eta.items():
        gain[index[faces.inverter[face]]] -= sign * float(faces.by_kw[face]) * eta
        nu[faces.inverter[face]] -= float(faces.by_kvar[face]) * eta
    if law.has_droop:
        curve, feedback = problem.linear.response, _vector(block.omega)
        for j in movers:
            gain[j] += _dot(sign * base_kw * curve.by_kw[:, j], feedback)
        for i in range(len(nu)):
            nu[i] += _dot(base_kw * curve.by_kvar[:, i], feedback)
    omega = np.empty(len(nu), dtype=object)
    for i, setpoint in enumerate(block.model().setpoint.values()):
        if law.follows_voltage[i]:
            block.by_q.add(block.nu[i] == nu[i])
            block.product.add(block.omega[i] == setpoint * block.nu[i])
        omega[i] = block.omega[i] if law.follows_voltage[i] else setpoint * nu[i]
        if law.follows_power[i]:
            gain[index[i]] += sign * omega[i]
    for j, mu in block.mu.items():
        block.by_x.add(mu + block.lam >= gain[j])
    block.dual_objective = pyo.Expression(
        expr=_PER_CENT * float(objective.constant)
        + block.lam * budget
        + _dot(room[movers], _vector(block.mu))
        + _dot(faces.room[bounds.faces] / base_kw, _vector(block.eta))
        + _dot(_g_at_rest(problem), omega)
    )


def _g_at_rest(problem: Problem) -> Floats:
    """The constant part of each inverter's g."""
    point, law = problem.point, problem.point.law
    g = (
        law.follows_power * point.resources.p_kw[point.inverters.index] / _base_kw(problem)
        + law.is_constant
    )
    if law.has_droop:
        g[law.follows_voltage] = problem.linear.response.constant
    return g


def _base_kw(problem: Problem) -> float:
    return float(problem.available_kw.max()) or 1.0


def _setpoint_units(problem: Problem) -> Floats:
    return np.where(problem.point.law.follows_power, 1.0, _base_kw(problem))


def _inverters(problem: Problem) -> list[str]:
    return [problem.point.resources.names[j] for j in problem.point.inverters.index]


def _variables(keys: Any, lower: Floats, upper: Floats) -> pyo.Var:
    bounds = dict(zip(keys.tolist(), zip(lower.tolist(), upper.tolist(), strict=True), strict=True))
    return pyo.Var(list(bounds), bounds=lambda _, key: bounds[key])


def _vector(variables: pyo.Var) -> Any:
    return np.fromiter(variables.values(), dtype=object, count=len(variables))


def _dot(weights: Floats, terms: Any) -> Any:
    return pyo.quicksum(w * term for w, term in zip(weights.tolist(), terms, strict=True) if w)
