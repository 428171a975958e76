"""From a feeder to each site's export and import limits, through a day."""

import math
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from os import PathLike
from typing import Any, Unpack

import numpy as np

from dss_flexbound.core.errors import ConvergenceError, InputError
from dss_flexbound.core.model.plant import OperatingPoint, Plant, plant_for
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.results.envelopes import Envelopes, Interval, Site
from dss_flexbound.core.settings.fairness import RULES, Fairness
from dss_flexbound.core.settings.keywords import OptionKeywords
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import other_notes, terms_in
from dss_flexbound.methods.choice import plant_facts
from dss_flexbound.methods.splits import unwatched_notes
from dss_flexbound.opendss.circuit import clock
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.intervals import held_in_turn
from dss_flexbound.opendss.monitored.current import Overload, overloads
from dss_flexbound.opendss.network.geography import read_geography
from dss_flexbound.operating_envelopes.solver import EnvelopeSolver

_MOST_INTERVALS = 110_000
_REFUSED = {
    "method": "the published method has no envelopes",
    "global_solver": "only the published method uses it",
    "linear": "envelopes are found in the AC model",
    "prove": "the proof covers ranges only",
    "symmetric": "export and import limits are not tied to each other; use up_weight",
    "min_device_share": "each site has limits of its own already; use fairness",
    "max_boundary_kvar": "it is measured from an operating point that the sites need not keep",
}
_AT_RISK = (
    "In {count} of {all} intervals, {limit} is passed even with every site at zero net power, so "
    "no envelope can keep it. They are degraded: {name} and others may go as far as present demand "
    "takes them. --controls optimal, another --mode or wider limits may help."
)
_UNSERVED = (
    "In {count} of {all} intervals, import limits lie below present demand, by up to {kw:,.1f} kW "
    "in all. The network cannot serve that demand on some phases while others draw nothing, or "
    "while PV gives nothing."
)
_INFEASIBLE = "In {count} of {all} intervals, no limits were found that keep the network's."


def envelopes(
    feeder: str | PathLike[str] | Any,
    *,
    fairness: Fairness = "proportional",
    hours: tuple[float, float] | None = None,
    step_s: int = 900,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[OptionKeywords],
) -> Envelopes:
    """Give each site export and import limits that keep the network's, for any use of them.

    `hours` are the start and the end on the model's shapes; by default a day. A model without
    shapes, a live circuit, or one with `hour` gets one interval. `progress` is called with the
    steps done and their number. `feeder` and the other keywords are as in `solve`.
    """
    rules = Options.parse(options, "Bad options")
    _refuse(rules, fairness)
    is_script = isinstance(feeder, str | PathLike)
    opened = Feeder.open(feeder, rules.engine)
    has_shapes = bool(clock.shapes_in_use(opened.engine))
    if hours is not None and (rules.hour is not None or not is_script):
        cause = "`hour` is given too" if is_script else "a live circuit's clock is its user's"
        raise InputError(f"`hours` cannot be used, because {cause}. Leave it out.")
    follows_shapes = hours is not None or (is_script and has_shapes and rules.hour is None)
    times_s = _times_s(hours or (0, 24), step_s)
    if not follows_shapes:
        opened.prepare(rules)
        times_s = [round(3600 * clock.present_hour(opened.engine))]

    solver, intervals = EnvelopeSolver(fairness), list[Interval]()
    notes: dict[str, None] = {}
    at_rest, in_use = list[Overload](), list[Overload]()
    report, total = progress or (lambda done, total: None), len(times_s) + 1
    plants = held_in_turn(opened, rules, times_s, step_s, follows_shapes=follows_shapes)
    for k, plant in enumerate(plants):
        report(k, total)
        point = plant.point
        intervals.append(solver.solve(plant, times_s[k]))
        opened.carry(intervals[-1].control_positions or ())
        if k == 0:
            sites, geography = _sites(point), read_geography(opened.engine, point)
        elif intervals[-1].limits.export_kw.keys() != sites.keys():
            raise InputError(
                f"At hour {times_s[k] / 3600:g} a switch changes which sites have power. "
                "Find the envelopes before and after that apart, with `hours`."
            )
        # Envelopes relax limits by their own rule, and not from the operating point.
        loosened = [each for each in terms_in(point.notes) if each.kind == "loosened_limits"]
        notes |= dict.fromkeys(other_notes(point.notes, loosened))
        at_rest += overloads(point.monitored.unwatched, point.network.volts)
        in_use += _overloads_in_use(plant, intervals[-1])
    report(total - 1, total)

    if tightest := _tightest(intervals):  # Storage has run on, so the day starts again.
        opened = Feeder.open(feeder, rules.engine)
        times_s = times_s[: max(tightest) + 1]
        plants = held_in_turn(opened, rules, times_s, step_s, follows_shapes=follows_shapes)
        for k, plant in enumerate(plants):
            if k in tightest:
                others = {
                    rule: EnvelopeSolver(rule).solve(plant, times_s[k]).limits
                    for rule in RULES
                    if rule != fairness
                }
                intervals[k] = intervals[k].model_copy(update={"other_rules": others})
            opened.carry(intervals[k].control_positions or ())
    report(total, total)
    return Envelopes(
        circuit=point.circuit,
        fairness=fairness,
        step_s=step_s,
        follows_shapes=follows_shapes,
        sites=tuple(sites.values()),
        intervals=tuple(intervals),
        notes=(
            *_status_notes(intervals),
            *notes,
            *unwatched_notes(at_rest, in_use, "with the sites at their limits"),
        ),
        options=point.options,
        versions={"dss-flexbound": version("dss-flexbound")} | point.versions,
        geography=geography,
        **plant_facts(point),
    )


def _refuse(options: Options, fairness: str) -> None:
    if fairness not in RULES:
        raise InputError(f"There is no fairness rule {fairness!r}. Choose from {', '.join(RULES)}.")
    causes = [
        f"{name}={getattr(options, name)} ({cause})"
        for name, cause in _REFUSED.items()
        if getattr(options, name) != Options.model_fields[name].default
    ]
    if options.controls == "live":
        causes.append("controls=live (their reaction is followed for ranges only)")
    if causes:
        raise InputError(f"Envelopes cannot honour {', or '.join(causes)}.")


def _times_s(hours: tuple[float, float], step_s: int) -> list[int]:
    start, end = hours
    if not (math.isfinite(step_s) and step_s >= 1 and step_s == int(step_s)):
        raise InputError(f"The step is {step_s:g}. Give it in whole seconds, from 1.")
    if not 0 <= start < end <= 1e6:
        raise InputError(
            f"The hours {start:g}:{end:g} must start at 0 or later, and end after that."
        )
    times_s = range(first := round(3600 * start), max(round(3600 * end), first + 1), int(step_s))
    if len(times_s) > _MOST_INTERVALS:
        raise InputError(f"That is {len(times_s):,} intervals. Give fewer hours, or a longer step.")
    return list(times_s)


def _sites(point: OperatingPoint) -> dict[str, Site]:
    sites = Sites.of(point)
    devices: list[list[str]] = [[] for _ in range(len(sites.names) + 1)]
    for name, site in zip(point.resources.names, sites.of_resource.tolist(), strict=True):
        devices[site].append(name)
    found = zip(sites.names, sites.buses, devices, strict=False)
    return {name: Site(name=name, bus=bus, devices=tuple(own)) for name, bus, own in found}


def _overloads_in_use(plant: Plant, interval: Interval) -> list[Overload]:
    """Of the ratings that are not watched: with all sites at their export, or import, limits."""
    if not (interval.passed and plant.point.monitored.unwatched):
        return []
    plant = plant_for(plant, plant.point.options, interval.control_positions or ())
    sites, limits, found = Sites.of(plant.point), interval.limits, []
    setpoints = np.array([*interval.setpoints.values()])
    for sign, limit_kw in ((1, limits.export_kw), (-1, limits.import_kw)):
        p_kw = sites.powers_at(sign * np.array([limit_kw[name] for name in sites.names]))
        with suppress(ConvergenceError):
            flow = plant.flow(p_kw - sites.p_kw, setpoints)
            found += overloads(plant.point.monitored.unwatched, flow.volts)
    return found


def _tightest(intervals: list[Interval]) -> set[int]:
    """Where the network takes most export, and where it takes most import."""
    chosen = set()
    for side in ("export_kw", "import_kw"):
        taken_kw = [
            each.passed
            * (
                sum(getattr(each.capacity, side).values())
                - sum(getattr(each.limits, side).values())
            )
            for each in intervals
        ]
        if max(taken_kw) > 1e-3:
            chosen.add(taken_kw.index(max(taken_kw)))
    return chosen


def _status_notes(intervals: list[Interval]) -> list[str]:
    notes = []
    if risky := [each.at_risk[0] for each in intervals if each.at_risk]:
        worst = risky[0].model_dump(include={"name", "limit"})
        notes.append(_AT_RISK.format(count=len(risky), all=len(intervals), **worst))
    if short := [each.unserved_kw for each in intervals if each.passed and each.unserved_kw > 1e-3]:
        notes.append(_UNSERVED.format(count=len(short), all=len(intervals), kw=max(short)))
    if failed := sum(not each.passed for each in intervals):
        notes.append(_INFEASIBLE.format(count=failed, all=len(intervals)))
    return notes
