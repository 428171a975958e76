"""A result as pandas tables."""

import pandas as pd

from dss_flexbound.core.model.controls import ControlPosition
from dss_flexbound.core.results.entries import AtRisk, Binding, ResourceRange
from dss_flexbound.core.results.snapshot import Snapshot


def of_resources(resources: tuple[ResourceRange, ...]) -> pd.DataFrame:
    frame = pd.DataFrame(map(dict, resources), columns=list(ResourceRange.model_fields))
    return frame.astype(dict.fromkeys(frame.columns.drop(["name", "mode"]), float))


def of_binding(binding: tuple[Binding, ...]) -> pd.DataFrame:
    columns = [name for name in Binding.model_fields if name not in ("dp_kw", "error_kw")]
    rows = [dict(each) | {"total_kw": sum(each.dp_kw.values())} for each in binding]
    return pd.DataFrame(rows, columns=[*columns, "total_kw"])


def of_controls(positions: tuple[ControlPosition, ...]) -> pd.DataFrame:
    frame = pd.DataFrame(map(dict, positions), columns=list(ControlPosition.model_fields))
    return frame.astype({"winding": "Int64", "tap": float, "steps": "Int64"})


def of_allowed(allowed: tuple[AtRisk, ...]) -> pd.DataFrame:
    return pd.DataFrame(map(dict, allowed), columns=["name", "limit", "promised"])


def of_nodes(snapshot: Snapshot) -> pd.DataFrame:
    geography, buses = snapshot.geography, snapshot.node_buses()
    replayed = pd.DataFrame([each.v_pu for each in snapshot.splits] or [snapshot.v_pu])
    return pd.DataFrame(
        {
            "name": snapshot.nodes,
            "bus": [geography.buses[bus] for bus in buses],
            "distance": [geography.distance[bus] for bus in buses],
            "v_min_pu": snapshot.v_min_pu,
            "v_max_pu": snapshot.v_max_pu,
            "v_pu": snapshot.v_pu,
            "lowest_pu": replayed.min(),
            "highest_pu": replayed.max(),
        }
    )
