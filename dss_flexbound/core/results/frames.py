"""A result as pandas tables."""

import pandas as pd

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.results.result import Binding, ResourceRange, Result


def frame_of(result: Result, part: str) -> pd.DataFrame:
    if part not in _PARTS:
        raise InputError(f"A result has no table {part!r}. Choose from {', '.join(_PARTS)}.")
    return _PARTS[part](result)


def _resources(result: Result) -> pd.DataFrame:
    frame = pd.DataFrame(map(dict, result.resources), columns=list(ResourceRange.model_fields))
    return frame.astype(dict.fromkeys(frame.columns.drop(["name", "mode"]), float))


def _binding(result: Result) -> pd.DataFrame:
    columns = [name for name in Binding.model_fields if name not in ("dp_kw", "error_kw")]
    rows = [dict(each) | {"total_kw": sum(each.dp_kw.values())} for each in result.binding]
    return pd.DataFrame(rows, columns=[*columns, "total_kw"])


def _nodes(result: Result) -> pd.DataFrame:
    snapshot = result.require_snapshot()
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


_PARTS = {"resources": _resources, "binding": _binding, "nodes": _nodes}
