"""The terms that follow from the fields of a result or of envelopes.

They are derived whenever they are asked for, so they are true of an old or an edited file too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from dss_flexbound.core.results.entries import AtRisk, ResourceRange
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Kind, Term

_SHOWN = 3
_SETPOINTS = {
    "optimal": "hold {whose} setpoints",
    "model": "keep the model's own settings",
    "unity": "hold unity power factor",
}
_CONTROLS = "regulators and capacitors"


def of_devices(resources: Sequence[ResourceRange]) -> Iterator[Term]:
    """One direction, and the narrowed bounds. Those who give up most come first."""
    yield _term("direction", "All devices move the same way, and stay within their limits.")
    if devices := [each for each in resources if each.is_narrowed]:
        devices.sort(key=lambda each: -each.cut_kw("up") - each.cut_kw("down"))
        bounds = [f"{r.name} ({r.p_min_kw:z,.1f} to {r.p_max_kw:z,.1f} kW)" for r in devices]
        text = f"Devices keep to bounds that are narrower than their own: {_listed(bounds)}."
        yield _term("device_limits", text, (each.name for each in devices))


def of_setpoints(
    options: Options, inverters: Iterable[str], whose: str = "their"
) -> Iterator[Term]:
    takes_part, inverters = options.participation(), dict.fromkeys(inverters)
    if names := list(filter(takes_part, inverters)):
        held = _SETPOINTS[options.setpoints].format(whose=whose)
        yield _term("setpoints", f"The inverters {held}.", names)
    if others := [name for name in inverters if not takes_part(name)]:
        yield _term("setpoints", "Inverters that take no part keep their settings.", others)


def of_controls(
    options: Options,
    controlled: Sequence[str] | None,
    chosen: Sequence[str],
    *,
    holds_after: bool,
    proved: bool,
) -> Iterator[Term]:
    """Of a range. `controlled` is None where it is not known what controls can move."""
    names = controlled or ()
    stay = f"{'The' if names else 'Any'} {_CONTROLS} stay where they are. "
    stay *= options.controls == "frozen" and controlled != ()
    if chosen:
        yield _term("held_controls", f"The {_CONTROLS} are held at the chosen positions.", chosen)
    elif not holds_after:
        text = f"{stay}The range is not shown to hold for every split once controls react."
        yield _term("held_controls", text, names)
    elif stay:
        searched = "; that is only searched" * proved
        yield _term("held_controls", f"{stay}The range also holds if they react{searched}.", names)
    elif options.temporary_limits:
        low, high = options.temporary_limits
        yield _term("live_controls", f"The range holds once {_CONTROLS} have reacted.", names)
        text = f"Until controls have reacted, voltages may reach {low:g} to {high:g} pu."
        yield _term("loosened_limits", text)
    elif options.controls == "live" and controlled != ():
        searched = "; their reaction is only searched" * proved
        text = f"The range holds before {_CONTROLS} react, and after{searched}."
        yield _term("live_controls", text, names)


def of_loosened(
    options: Options, outside: Iterable[str], allowed: Sequence[AtRisk], at_risk: Sequence[AtRisk]
) -> Iterator[Term]:
    """Of a range: the nodes `outside` their limits, the allowance, and what errors can break."""
    if (outside := list(outside)) and not options.strict:
        bar = ", bar the allowance" * bool(allowed)
        yield _term("loosened_limits", f"Nodes already out of limits get no worse{bar}.", outside)
    if nodes := dict.fromkeys(each.name for each in allowed):
        text = (
            f"The allowance lets {_counted(len(nodes), 'node')} near or past a limit move up to "
            f"{options.allowance:g} pu from the operating point."
        )
        yield _term("loosened_limits", text, nodes)
    if at_risk:
        text = "Limits that uncertainty alone can break get no worse than it makes them."
        yield _term("loosened_limits", text, (each.name for each in at_risk))


def of_obstacles(obstacles: Iterable[str]) -> Iterator[Term]:
    return (_term("unproved", f"The range is not proved. {each}") for each in obstacles)


def of_sites(forecast: Mapping[str, Sequence[str]]) -> Iterator[Term]:
    """Of envelopes. `forecast` has the sites whose "export" or "import" limit repeats one."""
    yield _term("device_limits", "Each site keeps its net nominal power within its limits.")
    for flow, sites in forecast.items():
        if sites:
            text = (
                f"An {flow} limit that equals the site's capacity only repeats the model's "
                f"forecast, and is no limit of the network: {_listed(sites)}."
            )
            yield _term("forecast", text, sites)


def of_intervals(
    controlled: Sequence[str] | None, chosen: Sequence[str], relaxed: Sequence[Sequence[AtRisk]]
) -> Iterator[Term]:
    """Of envelopes: the controls, and the limits that were `relaxed` in each interval."""
    if chosen:
        text = f"The {_CONTROLS} are held at each interval's chosen positions."
        yield _term("held_controls", text, chosen)
    elif controlled != ():
        which = "The" if controlled else "Any"
        text = f"{which} {_CONTROLS} stay where each interval's operating point has them."
        yield _term("held_controls", text, controlled or ())
    if names := [each.name for entries in relaxed for each in entries]:
        count = _counted(sum(map(bool, relaxed)), "interval")
        text = f"In {count}, limits that no envelope can keep are relaxed, at {_listed(names)}."
        yield _term("loosened_limits", text, names)


def of_options(options: Options, v_min_pu: float, v_max_pu: float) -> Iterator[Term]:
    """Places with wider limits, the errors that are covered, and what is not watched."""
    bands = {e.where: (e.v_min_pu or v_min_pu, e.v_max_pu or v_max_pu) for e in options.limits}
    if wider := {
        at: band for at, band in bands.items() if band[0] < v_min_pu or band[1] > v_max_pu
    }:
        places = [f"{at} ({low:g} to {high:g} pu)" for at, (low, high) in wider.items()]
        yield _term("loosened_limits", f"Wider voltage limits apply at {_listed(places)}.", wider)

    errors = {
        "load_uncertainty": ("each load", options.load_uncertainty),
        "sun_uncertainty": ("each PV system's sun", options.sun_uncertainty),
        "source_uncertainty": ("the source voltage", options.source_uncertainty),
    }
    text = "Loads, sun and source voltage are as in the model: no error is covered."
    if covered := {key: f"{100 * x:.3g}% in {what}" for key, (what, x) in errors.items() if x}:
        budget = options.uncertainty_budget
        at_once = "" if budget is None else f", with at most {budget:g} devices off at once"
        text = f"Errors stay within {' and '.join(covered.values())}{at_once}. No other is covered."
    yield _term("uncertainty", text, covered)

    unwatched = {
        "thermal": "the ratings of lines and transformers (--thermal)" * (not options.thermal),
        "max_unbalance": "unbalance (--max-unbalance)" * (options.max_unbalance is None),
        "watch": f"voltages outside {' and '.join(options.watch)}" * bool(options.watch),
        "ignore": f"voltages at {' and '.join(options.ignore)}" * bool(options.ignore),
    }
    if named := {key: what for key, what in unwatched.items() if what}:
        yield _term("unwatched", f"Not watched: {'; '.join(named.values())}.", named)


def _term(kind: Kind, text: str, names: Iterable[str] = ()) -> Term:
    return Term(kind=kind, text=text, names=tuple(dict.fromkeys(names)))


def _listed(names: Iterable[str]) -> str:
    names = list(dict.fromkeys(names))
    rest = len(names) - _SHOWN
    return ", ".join(names[:_SHOWN]) + f" and {rest:,} more" * (rest > 0)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
