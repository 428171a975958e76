"""Replay a result's worst splits, and keep every voltage for the pictures."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import OperatingPoint, Plant, plant_for
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.results.snapshot import Snapshot, Split
from dss_flexbound.methods.splits import worst_splits
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.network.geography import read_geography
from dss_flexbound.powerflow.fixed_point import FixedPointModel

_DECIMALS = 5


def with_snapshot(
    result: Result, plant: Plant, feeder: Feeder, time_s: int | None = None
) -> Result:
    """`plant` is `feeder`, still held at the operating point of `result`."""
    plant = plant_for(plant, result.options, result.control_positions or ())
    watch = plant.point.monitored.voltages
    snapshot = Snapshot(
        time_s=time_s,
        geography=read_geography(feeder.engine, plant.point),
        nodes=watch.names,
        v_min_pu=_column(watch.true_lower),
        v_max_pu=_column(watch.true_upper),
        v_pu=_column(watch.baseline),
        splits=tuple(_splits(result, plant)) if result.status != "infeasible" else (),
    )
    return result.model_copy(update={"snapshot": snapshot})


def _splits(result: Result, plant: Plant) -> Iterator[Split]:
    """A split without a power flow is left out; only a range that failed its check has one."""
    chosen, dp_kw, error_kw, setpoints = worst_splits(result, plant.point)
    source_error = np.array([each.source_error for each in chosen])
    linear_pu = _linear_pu(plant.point, setpoints, dp_kw + error_kw, source_error)
    for k, each in enumerate(chosen):
        with suppress(ConvergenceError):
            flow = plant.flow(
                dp_kw[k], setpoints, error_kw=error_kw[k], source_error=each.source_error
            )
            yield Split(
                direction=each.direction,
                name=each.name or None,
                limit=each.limit or None,
                total_kw=dp_kw[k].sum(),
                v_pu=_column(flow.values[: plant.point.monitored.voltage_count]),
                linear_v_pu=_column(linear_pu[k]) if np.isfinite(linear_pu[k]).all() else None,
            )


def _linear_pu(point: OperatingPoint, setpoints: Floats, dp_kw: Floats, source: Floats) -> Floats:
    """(split, node); NaN where the linear model has no solution."""
    point = replace(point, monitored=point.monitored.voltages)
    with suppress(np.linalg.LinAlgError), threadpool_limits(1):
        model = FixedPointModel(point)
        model.set_setpoints(setpoints)
        rows, start = np.zeros(len(dp_kw), dtype=int), np.zeros((len(dp_kw), model.state_size))
        return model.solve(dp_kw, rows, start, None, 1e-6, source).values
    return np.full((len(dp_kw), len(point.monitored.names)), np.nan)


def _column(values: Floats) -> tuple[float, ...]:
    return tuple(values.astype(float).round(_DECIMALS).tolist())
