"""The widest range at every position of a tiny feeder's taps and capacitors."""

import itertools

from brute_force import Judge
from corners import Corner
from plain_circuit import MOST_TAP, TAP_PU, NoSteadyState

from dss_flexbound import solve

_PRECISION = 2e-4


def every_position(own, most_steps):
    def choices(name):
        if name.startswith("capacitor"):
            return (0, 1)
        taps = range(-MOST_TAP, MOST_TAP + 1)
        return [tap for tap in taps if most_steps is None or abs(tap - own[name]) <= most_steps]

    return [dict(zip(own, at, strict=True)) for at in itertools.product(*map(choices, own))]


def moves(own, positions):
    return sum(abs(positions[name] - own[name]) for name in own)


def _holds(judge, corners, settings):
    low, high = judge.promised
    try:
        flows = (judge.flow_at(corner, settings).before for corner in corners)
        return all(((low - 1e-7 <= values) & (values <= high + 1e-7)).all() for values in flows)
    except NoSteadyState:
        return False


def widths_in_opendss(feeder, result):
    """(kW, steps moved) for the positions that give nearly the result's width, or more.

    The setpoints are the result's. Each end of each range is found by bisection.
    """
    judge = Judge(feeder, result.options)
    settings, own = judge.settings(result), judge.circuit.own_positions
    available_kw = result.available_plus_kw, result.available_minus_kw
    still, least_kw = (0.0,) * len(judge.devices), 0.999 * result.width_kw
    for positions in every_position(own, result.options.max_tap_steps):
        judge.circuit.hold(positions)
        if not _holds(judge, judge.corners([still], settings), settings):
            continue
        kept, lost, untried = [0.0, 0.0], list(available_kw), {0, 1}
        while lost[0] - lost[1] >= least_kw:
            gaps = [abs(far - near) for near, far in zip(kept, lost, strict=True)]
            if max(gaps) <= _PRECISION * max(result.width_kw, 1.0):
                yield kept[0] - kept[1], moves(own, positions)
                break
            k = gaps.index(max(gaps))
            # Many positions give all that is available, so that is tried first.
            middle = lost[k] if k in untried else (kept[k] + lost[k]) / 2
            untried.discard(k)
            corners = judge.corners(judge.splits(result, middle), settings)
            (kept if _holds(judge, corners, settings) else lost)[k] = middle


def widths_when_frozen(feeder, result, path):
    """(kW, steps moved) for each position, from a solve with the controls fixed there.

    The feeder must be within its limits at its own operating point, so that they are the promise.
    """
    judge = Judge(feeder, result.options)
    own, still, usable = judge.circuit.own_positions, (0.0,) * len(judge.devices), []
    for positions in every_position(own, result.options.max_tap_steps):
        judge.circuit.hold(positions)
        if _holds(judge, [Corner(still, still, 0.0)], judge.own_settings):
            usable.append(positions)
    changes = {"controls": "frozen", "max_tap_steps": None, "strict": True}
    for positions in usable:
        edits = [
            f"Edit {name} States=[{at}]"
            if name.startswith("capacitor")
            else f"Edit {name} Wdg=2 Tap={1 + at * TAP_PU}"
            for name, at in positions.items()
        ]
        off = ["BatchEdit RegControl..* Enabled=no", "BatchEdit CapControl..* Enabled=no"]
        path.write_text(
            feeder.script().removesuffix("Solve\n") + "\n".join([*off, *edits, "Solve"])
        )
        frozen = solve(path, **result.options.model_dump(exclude_defaults=True) | changes)
        yield frozen.width_kw * frozen.passed, moves(own, positions)
