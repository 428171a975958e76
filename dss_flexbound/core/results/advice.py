"""What a user can do where a node that is already out of limits takes most of the range."""

import math
from collections.abc import Iterator, Mapping, Sequence

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.results.entries import Binding

LITTLE_SHARE = 0.5
_SAME_PU = 5e-4


def advice_on(
    outside: Mapping[str, float],
    binding: Sequence[Binding],
    ranges_kw: Mapping[Direction, tuple[float, float]],
    middle_pu: float,
    strict: bool,
    found: bool,
) -> Iterator[str]:
    """Name each node of `outside` that leaves less than half of a direction, and the remedies.

    `ranges_kw` holds each end of the range, if one was `found`, and what the devices could give.
    """
    binding = [each for each in binding if each.name in outside]
    stuck = [each for each in binding if abs(each.worst - outside[each.name]) < _SAME_PU]

    def remedies(node: str) -> str:
        # A place's own limits may lie anywhere, so a limit that binds there tells more.
        bounds = (each.limit == "v_max" for each in stuck if each.name == node)
        return _remedies(outside, node, high=next(bounds, outside[node] > middle_pu))

    if outside and strict and not found:
        worst = binding[0].name if binding else next(iter(outside))
        yield (
            f"{worst} is already out of limits at {outside[worst]:.4f} pu, and no setpoints were "
            "found that bring every node inside. Leave out --strict, so that such nodes need only "
            "get no worse."
        )
        yield remedies(worst)
        return
    culprits: dict[str, list[str]] = {}
    for direction, ends_kw in ranges_kw.items():
        dp_kw, available_kw = map(abs, ends_kw)
        nodes = [e.name for e in (binding if strict else stuck) if e.direction == direction]
        if nodes and dp_kw < LITTLE_SHARE * available_kw:
            left = f"{dp_kw:z,.1f} of {available_kw:,.1f} kW {direction}"
            culprits.setdefault(nodes[0], []).append(left)
    rule = "must come inside" if strict else "may get no worse"
    for node, ranges in culprits.items():
        yield (
            f"{node} is already out of limits at {outside[node]:.4f} pu and {rule}, "
            f"which leaves {' and '.join(ranges)}."
        )
    yield from map(remedies, culprits)


def _remedies(outside: Mapping[str, float], node: str, *, high: bool) -> str:
    v_pu, bus = outside[node], node.partition(".")[0]
    band = f":{math.ceil(v_pu * 100 + 1) / 100:g}" if high else f"{int(v_pu * 100 - 1) / 100:g}:"
    others = len(outside) - 1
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
