"""Which lever widens a feeder's range: each alone, and then the best ones together."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from typing import Any, Unpack, get_args

from dss_flexbound.api.solve import solve
from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.core.modes import MODES, Mode, StandardMode
from dss_flexbound.core.results.lever import Lever, available_kw, costs_of, worth_kw
from dss_flexbound.core.results.result import Result
from dss_flexbound.core.settings.keywords import NO_CURVES, OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.settings.places import CUSTOMERS
from dss_flexbound.report.wording import has_inverters, meaning_of

_ALLOWANCE_PU = 0.005
_RESERVE = 0.44
"""IEEE 1547 category B asks for this many kvar per kVA."""
_RANGE_B_PU = (0.917, 1.058)
"""Of ANSI C84.1."""
_AS_GOOD = 0.99
"""A lever is not worth its cost if the range keeps this share of its worth without it."""
_ROUNDING_KW = 0.05
_FIXED = "The setpoints are fixed."


def levers(
    feeder: str | PathLike[str] | Any,
    progress: Callable[[str], object] | None = None,
    **options: Unpack[OptionKeywords],
) -> tuple[Lever, ...]:
    """A row with no lever, one for each lever alone, and one for the best ones together.

    Where no limit holds the range back, the first row is the only one. `progress` is called with
    a name before each solve. The other arguments are those of `solve`.
    """
    trials = _Trials(feeder, Options.parse(options, "Bad options"), progress or (lambda _: None))
    rows = [trials.row(())]
    if _worth_kw(rows[0]) < worth_kw(trials.base, of_all=True) - _ROUNDING_KW:
        rows += [each if each.reason else trials.row([each]) for each in _offered(trials.base)]
        rows.append(_together([row for row in rows[1:] if row.result], trials))
    # Among rows that are about as good, the first is the simplest or asks least of customers.
    enough_kw = _enough_kw(rows)
    best = next((row for row in rows if _worth_kw(row) >= enough_kw), None)
    return tuple(row.model_copy(update={"is_best": row is best}) for row in rows)


def _offered(base: Result) -> Iterator[Lever]:
    """The levers, those that ask least of customers first. One with a `reason` does not apply."""
    options = base.options
    fixed = ""
    if not has_inverters(base):
        fixed = "No inverter takes part."
    elif options.setpoints != "optimal":
        fixed = _FIXED

    def lever(name: str, in_use: object, reason: str = "", **changes: Any) -> Lever:
        return Lever(name=name, changes=changes, reason="Already in use." if in_use else reason)

    # No utility chooses its standard, so only the other modes are levers.
    for mode in get_args(Mode):
        if mode != options.mode and not isinstance(MODES[mode], StandardMode):
            plain = NO_CURVES if options.standard_modes == [options.mode] else {}
            unset = {key: value for key, value in plain.items() if getattr(options, key) != value}
            yield lever(f"{mode} mode", False, fixed, mode=mode, **unset)
    held: dict[str, Any] = {"temporary_limits": None} if options.temporary_limits else {}
    yield lever("chosen controls", options.controls == "optimal", controls="optimal", **held)
    if options.controls == "live":
        low, high = min(_RANGE_B_PU[0], options.v_min_pu), max(_RANGE_B_PU[1], options.v_max_pu)
        yield lever("temporary limits", options.temporary_limits, temporary_limits=f"{low}:{high}")
    own_places = "The watched places are already chosen." if options.watch else ""
    yield lever("customers only", False, own_places, watch=(CUSTOMERS,))
    yield lever("allowance", options.allowance >= _ALLOWANCE_PU, allowance=_ALLOWANCE_PU)
    yield lever("device limits", options.min_device_share == 0, min_device_share=0.0)
    has_reserve = options.reactive_reserve >= _RESERVE
    # Under a standard's curve, fixed or not, a reserve keeps the kVA from taking back power.
    fixed = "" if options.standard_modes and fixed == _FIXED else fixed
    yield lever("reactive reserve", has_reserve, fixed, reactive_reserve=_RESERVE)


class _Trials:
    """Solves each set of levers once, and afresh, so that `solve` gives the same range."""

    def __init__(self, feeder: Any, options: Options, progress: Callable[[str], object]) -> None:
        self._feeder, self._options, self._progress = feeder, options, progress
        progress("no lever")
        self.base = solve(feeder, **dict(options))
        if reason := _why_unproved(self.base):
            raise InputError(
                f"With prove, levers compares only proved ranges. {reason} Leave out prove."
            )
        self._rows = {"no lever": self._filled(Lever(name="no lever"), self.base)}

    def row(self, chosen: Sequence[Lever]) -> Lever:
        name = " + ".join(each.name for each in chosen) or "no lever"
        if name not in self._rows:
            changes = {key: value for each in chosen for key, value in each.changes.items()}
            self._rows[name] = self._solved(Lever(name=name, changes=changes))
        return self._rows[name]

    def _solved(self, row: Lever) -> Lever:
        try:
            options = Options.parse(dict(self._options) | row.changes, "Refused")
            self._progress(row.name)
            result = solve(self._feeder, **dict(options))
        except FlexboundError as error:
            return row.model_copy(update={"reason": str(error)})
        if row.changes.get("controls") == "optimal" and not result.control_positions:
            return row.model_copy(
                update={"reason": "No regulator or capacitor control is at work."}
            )
        if reason := _why_unproved(result):  # A searched range would win unfairly.
            return row.model_copy(update={"reason": reason})
        return self._filled(row, result)

    def _filled(self, row: Lever, result: Result) -> Lever:
        if not result.passed:
            return row.model_copy(update={"result": result, "reason": meaning_of(result)})
        all_kw = available_kw(self.base)
        share = result.width_kw / all_kw if all_kw else 1.0
        costs = tuple(costs_of(result, self.base)) if row.changes else ()
        return row.model_copy(update={"result": result, "share": share, "costs": costs})


def _together(alone: Sequence[Lever], trials: _Trials) -> Lever:
    """Pull every lever, and then let go of each that adds little, the costliest first.

    Adding levers one by one would miss those that help only in each other's company.
    """
    nearly_all_kw = _AS_GOOD * worth_kw(trials.base, of_all=True)
    if max(map(_worth_kw, alone), default=-1.0) >= nearly_all_kw:
        return Lever(name="together", reason="One lever alone gives all that is available.")
    modes = sorted((each for each in alone if "mode" in each.changes), key=_worth_kw, reverse=True)
    others = [each for each in alone if "mode" not in each.changes]
    # Controls are either held or live, so only the better of those two levers is pulled.
    rivals = [each for each in others if each.changes.keys() & {"controls", "temporary_limits"}]
    if len(rivals) > 1:
        others.remove(min(reversed(rivals), key=_worth_kw))
    starts = []
    for start in (others, *([mode, *others] for mode in modes)):
        starts.append(start)
        row = trials.row(start)  # A reserve leaves the devices less to give, in any mode.
        if row.result and _worth_kw(row) >= _AS_GOOD * worth_kw(row.result, of_all=True):
            break
    chosen = max(starts, key=lambda start: _worth_kw(trials.row(start)))
    enough_kw = _enough_kw([trials.row(chosen)])
    for lever in reversed(chosen):
        fewer = [each for each in chosen if each is not lever]
        if _worth_kw(trials.row(fewer)) >= enough_kw:
            chosen, enough_kw = fewer, max(enough_kw, _enough_kw([trials.row(fewer)]))
    row = trials.row(chosen)
    if len(chosen) > 1 and _worth_kw(row) >= _enough_kw([row, *alone]):
        return row
    return Lever(name="together", reason="No combination that was tried does better.")


def _why_unproved(result: Result) -> str:
    """Empty unless a checked range lacks the proof that was asked for."""
    if result.proved or not (result.passed and result.options.prove):
        return ""
    return " ".join(["The range is not proved.", *(result.proof.obstacles if result.proof else ())])


def _worth_kw(row: Lever) -> float:
    """Negative without a checked range."""
    return worth_kw(row.result) if row.result and row.result.passed else -1.0


def _enough_kw(rows: Sequence[Lever]) -> float:
    """The least worth that is about as good as the best of these rows."""
    return max(0.0, _AS_GOOD * max(map(_worth_kw, rows)) - _ROUNDING_KW)
