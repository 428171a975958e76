"""The volt-var iteration, on a linear network whose steady state is known."""

import numpy as np

from dss_flexbound.opendss.circuit.voltvar import Settler

COUNT, SLOPE = 30, 1000.0
REACTANCE = 1e-5 * np.minimum.outer(*[np.arange(1, COUNT + 1)] * 2)


def settled(settler, idle_pu):
    """The kvar, and the accuracy that each power flow was asked for."""
    asked = []

    def respond(q_kvar, accuracy_pu):
        asked.append(accuracy_pu)
        return -SLOPE * (idle_pu + REACTANCE @ q_kvar)

    return settler.settle(respond, np.zeros(COUNT), 2e-7, 1e-8), asked


def test_each_steady_state_is_exact_and_later_ones_take_fewer_flows():
    settler, random, counts = Settler(np.full(COUNT, SLOPE)), np.random.default_rng(0), []
    for _ in range(5):
        idle_pu = np.cumsum(random.normal(0, 0.003, COUNT))
        q_kvar, asked = settled(settler, idle_pu)
        exact = np.linalg.solve(np.eye(COUNT) + SLOPE * REACTANCE, -SLOPE * idle_pu)
        np.testing.assert_allclose(q_kvar, exact, atol=SLOPE * 4e-7)
        assert asked[-1] == 1e-8
        counts.append(len(asked))
    assert counts[-1] < counts[0]
