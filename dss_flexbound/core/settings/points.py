"""The points of a user's own volt-var or volt-watt curve."""

import re
from itertools import pairwise

from dss_flexbound.core.modes.mode import Points

_MOST_POINTS = 10
_LEAST_STEP_PU = 1e-3


def split_points(text: str) -> list[list[str]]:
    """Of 0.92:0.44,0.98:0. Semicolons or spaces may part the points too."""
    pairs = re.split(r"[,;\s]+", re.sub(r"\s*:\s*", ":", text).strip(",; \t\n"))
    if any(pair.count(":") != 1 for pair in pairs):
        raise ValueError(f"write {text!r:.60} as PU:SHARE,PU:SHARE, such as 1.06:1,1.1:0.2")
    return [pair.split(":") for pair in pairs]


def checked_points(points: Points, *, is_var: bool) -> Points:
    """Without any point that repeats the one before, as a curve with no deadband is written."""
    points, least = tuple(dict.fromkeys(points)), -1 if is_var else 0
    if not 2 <= len(points) <= _MOST_POINTS:
        raise ValueError(f"give 2 to {_MOST_POINTS} different points")
    if not all(0.5 <= v_pu <= 1.5 for v_pu, _ in points):
        raise ValueError("give each voltage in pu, from 0.5 to 1.5; 253 V of 230 V is 1.1")
    if not all(least <= share <= 1 for _, share in points):
        raise ValueError(f"give each power as a share of the kVA, from {least} to 1; 44% is 0.44")
    if any(b[0] - a[0] < _LEAST_STEP_PU - 1e-12 for a, b in pairwise(points)):
        raise ValueError(f"each voltage must be at least {_LEAST_STEP_PU} pu above the one before")
    if any(b[1] > a[1] for a, b in pairwise(points)):
        sign = "; positive is injected" if is_var else ""
        raise ValueError(f"the power must not rise with the voltage{sign}")
    if is_var and not points[0][1] >= 0 >= points[-1][1]:
        raise ValueError("the curve must reach or cross 0")
    if not is_var and points[0][1] != 1:
        raise ValueError("the first point must allow the whole kVA, a share of 1")
    return points
