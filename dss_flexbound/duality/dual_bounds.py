"""Bounds on a follower's duals, which a global solver needs to relax their products.

They keep an optimal dual for every allowed setpoint, so they cut off no decision of the leader.
Where no such bound is known, it is infinite. The symbols are those of `model.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dss_flexbound.core.arrays import Bools, Floats, Ints
from dss_flexbound.duality.problem import SIGN, Problem
from dss_flexbound.powerflow.linearisation import Affine


@dataclass(frozen=True)
class DualBounds:
    """In pu per kW or kvar."""

    gain: Floats
    """The most that moving each resource can be worth. It bounds μ, and its maximum bounds λ."""
    faces: Ints
    """The inverter constraints that can bind; the others' η is zero."""
    eta: Floats
    nu: Floats
    """(lower or upper, volt-var inverter)."""


def dual_bounds(problem: Problem, direction: int, objective: Affine) -> DualBounds:
    law, index, faces = problem.point.law, problem.point.inverters.index, problem.faces
    sign, droops = SIGN[direction], law.follows_voltage
    setpoints = np.array([problem.lower, problem.upper])
    gain, by_kvar = objective.by_kw.copy(), np.array([objective.by_kvar, objective.by_kvar])
    if law.has_droop:
        if len(faces.room):
            every, endless = np.arange(len(faces.room)), np.full(int(droops.sum()), np.inf)
            return DualBounds(gain + np.inf, every, every + np.inf, np.array([-endless, endless]))
        curve = problem.linear.response
        slopes = np.c_[sign * curve.by_kw, curve.by_kvar]
        feedback = _feedback(problem, objective.by_kvar[droops], slopes)
        gain += feedback[1, : len(gain)]
        by_kvar += feedback[:, len(gain) :]
    pf = law.follows_power
    corners = sign * setpoints[:, None, pf] * by_kvar[None, :, pf]
    gain[index[pf]] += np.nan_to_num(corners, nan=0.0, posinf=np.inf).max(axis=(0, 1))
    gain = np.maximum(gain, 0.0)

    # Without volt-var, a face is one more bound on its inverter's x: slope·x ≤ what is left.
    at = faces.inverter
    slope = sign * (faces.by_kw + faces.by_kvar * (setpoints * pf)[:, at])
    binding = np.flatnonzero(_can_bind(problem, direction) & (slope.max(axis=0) > 0))
    # Where a face binds in `pf` mode, q has the face's sign, and adds to its slope.
    least_slope = np.abs(faces.by_kw[binding])
    worth = gain[index[at[binding]]]
    eta = np.divide(worth, least_slope, out=np.full(len(worth), np.inf), where=least_slope > 0)
    return DualBounds(gain, binding, eta, by_kvar[:, droops])


def _can_bind(problem: Problem, direction: int) -> Bools:
    point, faces = problem.point, problem.faces
    dp_kw = SIGN[direction] * problem.room_kw[direction, point.inverters.index]
    kvar_per_unit = np.where(
        point.law.follows_power, point.resources.p_kw[point.inverters.index] + dp_kw, 1
    )
    q_kvar = np.array([problem.lower, problem.upper]) * kvar_per_unit
    reach = faces.by_kw * dp_kw[faces.inverter] + faces.by_kvar * q_kvar[:, faces.inverter]
    return reach.max(axis=0) > faces.room


def _feedback(problem: Problem, c: Floats, slopes: Floats) -> Floats:
    """The least and the most of slopesᵀ·ω over all q̄, where ω = q̄·ν and ν = c + Gᵀ·ω.

    G is ∂φ/∂q. From ω²/q̄ = ω·ν and q̄ ≤ q̄max follows ωᵀ·M·ω ≤ cᵀ·ω, with M the symmetric part of
    diag(1/q̄max) − G. That is an ellipsoid if M is positive definite, as on an inductive network.
    """
    droops = problem.point.law.follows_voltage
    peak = problem.upper[droops]
    live = peak > 0
    if not live.any():
        return np.zeros((2, slopes.shape[1]))
    loop = problem.linear.response.by_kvar[:, droops][np.ix_(live, live)]
    try:
        factors = cho_factor(np.diag(1 / peak[live]) - (loop + loop.T) / 2)
    except LinAlgError:
        return np.outer([-np.inf, np.inf], np.ones(slopes.shape[1]))
    c, slopes = c[live], slopes[live]
    centre = cho_solve(factors, c) / 2
    radius = np.sqrt((slopes * cho_solve(factors, slopes)).sum(axis=0) * (c @ centre) / 2)
    return centre @ slopes + np.outer([-1.0, 1.0], radius)
