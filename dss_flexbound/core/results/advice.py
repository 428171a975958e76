"""What a user can do where a node that is already out of limits takes most of the range."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dss_flexbound.core.results.result import Result

_LITTLE_SHARE = 0.5
_SAME_PU = 5e-4


def advice_on(result: "Result") -> Iterator[str]:
    outside = result.already_out_of_limits
    if not outside:
        return
    if result.status == "infeasible" and result.options.strict:
        worst = next(
            iter([each.name for each in result.binding if each.name in outside] or outside)
        )
        yield (
            f"{worst} is already out of limits at {outside[worst]:.4f} pu, and no setpoints were "
            "found that bring every node inside. Leave out --strict, so that such nodes need only "
            "get no worse."
        )
        yield _remedies(result, worst)
        return
    culprits = []
    for direction, dp_kw, available_kw in (
        ("up", result.dp_plus_kw, result.available_plus_kw),
        ("down", -result.dp_minus_kw, -result.available_minus_kw),
    ):
        nodes = [
            entry.name
            for entry in result.binding
            if entry.direction == direction and entry.name in outside
            if result.options.strict or abs(entry.worst - outside[entry.name]) < _SAME_PU
        ]
        if nodes and dp_kw < _LITTLE_SHARE * available_kw:
            rule = "must come inside" if result.options.strict else "may get no worse"
            culprits.append(nodes[0])
            yield (
                f"{nodes[0]} is already out of limits at {outside[nodes[0]]:.4f} pu and {rule}. "
                f"That leaves {dp_kw:z,.1f} of {available_kw:,.1f} kW {direction}."
            )
    yield from (_remedies(result, node) for node in dict.fromkeys(culprits))


def _remedies(result: "Result", node: str) -> str:
    v_pu, bus = result.already_out_of_limits[node], node.partition(".")[0]
    high = _is_high(result, node)
    band = f":{math.ceil(v_pu * 100 + 1) / 100:g}" if high else f"{int(v_pu * 100 - 1) / 100:g}:"
    others = len(result.already_out_of_limits) - 1
    text = (
        f"If that voltage is acceptable at {bus}, give it its own limit (--limit {bus}={band}) or "
        f"stop watching it (--ignore {bus}, or --watch customers if it has none). If not, "
        f"{'lower' if high else 'raise'} it in the model, with taps, capacitors or the source, or "
        "give inverters more room (--reactive-reserve)."
    )
    if others:
        text += (
            f" {others:,} more {'is' if others == 1 else 'are'} outside and may bind next; "
            "--limit also takes a voltage level, and --vmin and --vmax apply everywhere."
        )
    return text


def _is_high(result: "Result", node: str) -> bool:
    """A place's own limits may lie anywhere, so a limit that binds there is the better witness."""
    v_pu = result.already_out_of_limits[node]
    for entry in result.binding:
        if entry.name == node and abs(entry.worst - v_pu) < _SAME_PU:
            return entry.limit == "v_max"
    return v_pu > (result.v_min_pu + result.v_max_pu) / 2
