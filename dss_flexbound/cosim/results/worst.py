"""An interval's row, from those of its power flows."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from dss_flexbound.cosim.results.columns import COUNTED
from dss_flexbound.cosim.results.rows import Row

_COUNTS = ("violations", "out_of_limits", *(count for _, count in COUNTED))
_SUMMARIES: dict[str, Any] = {
    **dict.fromkeys(("v_min_pu", "v_min_after_controls_pu"), min),
    **dict.fromkeys(("v_max_pu", "v_max_after_controls_pu", "tap_operations"), max),
    **dict.fromkeys((*_COUNTS, *(highest for highest, _ in COUNTED)), max),
    **dict.fromkeys(("dispatched_kw", "delivered_kw", "load_kw"), fmean),
}


def worst_of(flows: Sequence[Row]) -> Row:
    """The extremes and the highest counts, the mean powers, and every flag."""
    rows = [dict(flow) for flow in flows]
    cells = rows[-1] | {"time_s": flows[0].time_s}
    for column, summary in _SUMMARIES.items():
        known = [row[column] for row in rows if row.get(column) is not None]
        # A flow without a count is not known to be safe.
        is_unknown = not known or (column in _COUNTS and len(known) < len(rows))
        cells[column] = None if is_unknown else summary(known)
    sources_pu = [row["source_pu"] for row in rows if row["source_pu"] is not None]
    cells["source_pu"] = max(
        sources_pu, key=lambda pu: abs(pu - cells["range_source_pu"]), default=None
    )
    cells["flags"] = " ".join(dict.fromkeys(flag for flow in flows for flag in flow.flags.split()))
    return Row(**cells)
