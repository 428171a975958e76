"""What a user can do where a node that is already out of limits takes most of the range."""

import math
from collections.abc import Iterator, Mapping, Sequence

from dss_flexbound.core.model.direction import Direction
from dss_flexbound.core.results.entries import Binding

LITTLE_SHARE = 0.5
_SAME_PU = 5e-4
_FEW_BUSES = 10
"""With more outside, freeing one only makes the next one bind."""


def advice_on(
    outside: Mapping[str, float],
    binding: Sequence[Binding],
    ranges_kw: Mapping[Direction, tuple[float, float]],
    middle_pu: float,
    strict: bool,
    found: bool,
) -> Iterator[str]:
    """Name each node of `outside` that leaves less than half of a direction; last, the remedies.

    `ranges_kw` holds each end of the range, if one was `found`, and what the devices could give.
    """
    # Later entries of a direction only touch their limit, as a regulator's output always does.
    ending = {each.direction: each for each in reversed(binding)}
    binding = [each for each in binding if each.name in outside]
    stuck = [each for each in binding if abs(each.worst - outside[each.name]) < _SAME_PU]

    def is_high(node: str) -> bool:
        # A place's own limits may lie anywhere, so a limit that binds there tells more.
        bounds = (each.limit == "v_max" for each in stuck if each.name == node)
        return next(bounds, outside[node] > middle_pu)

    if outside and strict and not found:
        worst = binding[0].name if binding else next(iter(outside))
        yield (
            f"{worst} is already out of limits at {outside[worst]:.4f} pu, and no setpoints were "
            "found that bring every node inside. Leave out --strict, so that such nodes need only "
            "get no worse."
        )
        yield _remedies(outside, {worst: is_high(worst)})
        return
    culprits: dict[str, list[str]] = {}
    for direction, ends_kw in ranges_kw.items():
        dp_kw, available_kw = map(abs, ends_kw)
        if ending.get(direction) in (binding if strict else stuck) and (
            dp_kw < LITTLE_SHARE * available_kw
        ):
            left = f"{dp_kw:z,.1f} of {available_kw:,.1f} kW {direction}"
            culprits.setdefault(ending[direction].name, []).append(left)
    rule = "must come inside" if strict else "may get no worse"
    for node, ranges in culprits.items():
        yield (
            f"{node} is already out of limits at {outside[node]:.4f} pu and {rule}, "
            f"which leaves {' and '.join(ranges)}."
        )
    if culprits:
        yield _remedies(outside, {node: is_high(node) for node in culprits})


def _remedies(outside: Mapping[str, float], is_high: Mapping[str, bool]) -> str:
    by_bus: dict[str, list[float]] = {}
    for node, v_pu in outside.items():
        by_bus.setdefault(node.partition(".")[0], []).append(v_pu)
    verb = " or ".join(sorted({"lower" if high else "raise" for high in is_high.values()}))
    otherwise = f"If not, {verb} the voltage in the model, with taps, capacitors or the source."
    if len(by_bus) > _FEW_BUSES:
        return (
            f"{len(outside):,} nodes are out of limits, at {min(outside.values()):.4f} to "
            f"{max(outside.values()):.4f} pu. If that is acceptable, widen the limits everywhere "
            f"(--vmin, --vmax) or for one voltage level (--limit). {otherwise}"
        )
    bands: dict[str, list[str]] = {}
    for node, high in is_high.items():
        bus = node.partition(".")[0]
        cents = math.ceil(max(by_bus[bus]) * 100 + 1) if high else int(min(by_bus[bus]) * 100 - 1)
        bands.setdefault(bus, ["", ""])[high] = f"{cents / 100:g}"
    limits = " ".join(f"--limit {bus}={':'.join(band)}" for bus, band in bands.items())
    ignored = " ".join(f"--ignore {bus}" for bus in bands)
    text = (
        f"If the voltage at {' and '.join(bands)} is acceptable, widen its limit ({limits}), stop "
        f"watching it ({ignored}), or, if no customer is there, watch customers only "
        f"(--watch customers). {otherwise}"
    )
    if others := len(by_bus) - len(bands):
        text += f" {others} more {'bus is' if others == 1 else 'buses are'} out, and may bind next."
    return text
