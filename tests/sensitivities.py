"""Finite differences in OpenDSS, against the solver's model of the same plant."""

import numpy as np
import pytest

from dss_flexbound.powerflow.model import AcModel


def assert_model_follows_opendss(plant, most_columns=8):
    point, rng = plant.point, np.random.default_rng(0)
    resources, law = point.resources, point.law
    setpoints = law.lower + rng.uniform(0.2, 0.8, len(law.lower)) * (law.upper - law.lower)
    dp_kw = -rng.uniform(0.2, 0.6, len(resources.names)) * resources.room_down_kw
    rows = rng.permutation(len(point.monitored.names))[:12]
    model = AcModel(point)
    model.set_setpoints(setpoints)
    state = np.zeros((len(rows), model.state_size))
    flows = model.solve(np.tile(dp_kw, (len(rows), 1)), rows, state, state, 1e-9)
    assert flows.values[0] == pytest.approx(plant.flow(dp_kw, setpoints).values, abs=1e-5)

    def agree(slopes, values_at, at, steps):
        for k in rng.permutation(np.flatnonzero(steps))[:most_columns]:
            step = steps[k] * (np.arange(len(at)) == k)
            change = (values_at(at + step) - values_at(at - step))[rows] / 2
            noise = 0.01 * np.abs(change).max() + 2e-7
            assert slopes[:, k] * steps[k] == pytest.approx(change, abs=noise)

    def by_dispatch(dp_kw):
        return plant.flow(dp_kw, setpoints).values

    agree(flows.by_kw, by_dispatch, dp_kw, 0.1 * resources.room_down_kw)
    steps = 0.05 * (law.upper - law.lower)
    agree(flows.by_kvar * flows.response, lambda x: plant.flow(dp_kw, x).values, setpoints, steps)
    model.linearise()
    either_way_kw = 0.1 * np.minimum(resources.room_up_kw, resources.room_down_kw)
    agree(model.sensitivities(rows)[0], by_dispatch, 0 * dp_kw, either_way_kw)

    by_kw, by_kvar = model.sensitivities(np.arange(len(point.monitored.names)))
    kva = rng.normal(size=(9, len(dp_kw))) + 1j * rng.normal(size=(9, len(dp_kw)))
    change = kva.real @ by_kw.T + kva.imag[:, point.inverters.index] @ by_kvar.T
    assert model.linear_change(kva) == pytest.approx(change, abs=1e-4 * np.abs(change).max())
