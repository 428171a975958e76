"""From a result or envelopes to a folder of IEEE 2030.5 programs."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dss_flexbound.api.export_check import passing_setpoints
from dss_flexbound.api.export_source import Source, stated_for
from dss_flexbound.api.export_table import position_table
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.modes import MODES
from dss_flexbound.core.results.envelopes import FLOWS, ROUNDING_KW, Envelopes, Interval, is_made_to
from dss_flexbound.core.results.matching import options_of, some
from dss_flexbound.core.results.result import Result
from dss_flexbound.ieee2030.folder import INDEX, POSITIONS, earlier_files, write_folder
from dss_flexbound.ieee2030.programs import Issue, Program
from dss_flexbound.ieee2030.rounding import Rounding, Setpoints
from dss_flexbound.ieee2030.settings import Inverter, site_limits
from dss_flexbound.ieee2030.terms import Terms
from dss_flexbound.opendss.circuit.feeder import Feeder
from dss_flexbound.opendss.circuit.intervals import held_in_turn
from dss_flexbound.opendss.circuit.plant import HeldCircuit
from dss_flexbound.opendss.devices.group import InverterGroup

_USUAL_DURATION_S = 900
_DAY_S = 86_400
_LIMIT_TAGS = {"export": "csipaus:opModExpLimW", "import": "csipaus:opModImpLimW"}
_Needed = set[tuple[int | None, str, str]]
"""The limits to send, each by its time, site and flow. A time of None stands for all."""


def export_ieee2030(
    feeder: str | PathLike[str] | Any, source: Source, folder: Path, terms: Terms
) -> tuple[str, ...]:
    """Returns what the user must know, which the index has too."""
    earlier_files(folder)  # A taken place is refused before the work.
    duration_s = _duration_s(source, terms)
    roundings, needed = _read(feeder, source)
    if isinstance(source, Result) and not roundings[0].inverters:
        raise InputError(
            "The result has no control to export: no inverter takes part, or all follow the "
            "model's own InvControl."
        )
    setpoints = passing_setpoints(feeder, source, roundings)

    now, time_of_day = datetime.now().replace(microsecond=0), _time_of_day(source)
    first = terms.first_start(time_of_day, now)
    intervals = (
        {0: source} if isinstance(source, Result) else {i.time_s: i for i in source.intervals}
    )
    starts = {t: first + timedelta(seconds=t - min(intervals)) for t in intervals}
    programs = [
        *(_site_programs(source, starts, needed) if isinstance(source, Envelopes) else ()),
        *_inverter_programs(roundings, setpoints, starts),
    ]
    positions = position_table(
        {starts[t].isoformat(): intervals[t].control_positions or () for t in roundings}
    )
    left_out = [starts[t].isoformat() for t in intervals if t not in roundings]

    notes = [f"The controls start at {first.isoformat()}, and each lasts {duration_s:,} s."]
    if time_of_day not in (None, first.time()):
        notes.append(f"On the model's shapes, that is {time_of_day}. Check --start.")
    if left_out:
        notes.append(
            f"Intervals that did not pass have no control: {some(left_out)}. Devices then fall "
            "back on your server's default control, of which nothing is promised."
        )
    if positions:
        notes.append(
            "IEEE 2030.5 cannot carry taps and capacitor states, and the controls are safe only "
            f"with those in {POSITIONS}."
        )
    if any(each.facts.get("settings") for each in programs):
        notes.append(
            f"Percentages refer to the model's ratings, which {INDEX} lists as each inverter's "
            "settings. They must be those of the device."
        )
    for flow in FLOWS:
        if unsent := [each.name for each in programs if flow in each.facts.get("not_sent", ())]:
            notes.append(f"No {flow} limit is sent where nothing takes part in it: {some(unsent)}.")
    if bounds := _narrowed_bounds(source):
        notes.append(
            "These controls do not hold devices to their narrowed bounds, and the range is safe "
            f"only within those. {INDEX} lists them."
        )
    promise = source.terms
    notes += [each.text for each in promise if each.kind == "forecast"]
    notes.append(f"IEEE 2030.5 cannot carry the terms of the promise. {INDEX} lists them.")
    csip_aus = terms.csip_aus or "1.3"
    issue = Issue(source.circuit, int(now.timestamp()), duration_s, terms.pen, csip_aus)
    facts = {
        "written_by": f"dss-flexbound {version('dss-flexbound')}",
        "circuit": source.circuit,
        "csip_aus": csip_aus if isinstance(source, Envelopes) else None,
        "intervals": [
            {"start": starts[t].isoformat(), "status": each.status, "exported": t in roundings}
            for t, each in intervals.items()
        ],
        "terms": [each.model_dump() for each in promise],
        "narrowed": bounds,
        "notes": notes,
    }
    write_folder(folder, programs, issue, facts, positions)
    return tuple(notes)


def _duration_s(source: Source, terms: Terms) -> int:
    if isinstance(source, Envelopes):
        if terms.duration_s:
            raise InputError("--duration is for a result. Envelopes last for their own step.")
        return source.step_s
    if terms.csip_aus:
        raise InputError(
            "--csip-aus is for envelopes. A result's controls use nothing of CSIP-AUS."
        )
    return terms.duration_s or max(int(source.options.duration_s or _USUAL_DURATION_S), 1)


def _time_of_day(source: Source) -> time | None:
    """Of the first interval, where the model has a clock."""
    if isinstance(source, Envelopes) and source.follows_shapes:
        time_s = source.intervals[0].time_s
    elif source.options.hour is not None:
        time_s = round(3600 * source.options.hour)
    else:
        return None
    return (datetime.min + timedelta(seconds=time_s % _DAY_S)).time()


def _narrowed_bounds(source: Source) -> list[dict[str, Any]]:
    keys = {"name", "p_min_kw", "p_max_kw"}
    resources = source.resources if isinstance(source, Result) else ()
    return [each.model_dump(include=keys) for each in resources if each.is_narrowed]


def _read(feeder: str | PathLike[str] | Any, source: Source) -> tuple[dict[int, Rounding], _Needed]:
    """A rounding for each interval that passed, by its time. A result has one, at 0."""
    if isinstance(source, Result):
        options = options_of(source)
        with Feeder.reopen(feeder, options).hold(options) as plant:
            stated = stated_for(plant.point, source)
            exact = {
                each.name.lower(): each.setpoint for each in stated if each.setpoint is not None
            }
            return {0: Rounding.of(plant.point, dict(_inverters(plant)), exact)}, set()
    if source.follows_shapes and not isinstance(feeder, str | PathLike):
        raise InputError(
            "These envelopes follow the shapes, and the clock of a live circuit is yours. "
            "Give the path of the script."
        )
    opened, times_s = Feeder.reopen(feeder, source.options), [i.time_s for i in source.intervals]
    plants = held_in_turn(
        opened, source.options, times_s, source.step_s, follows_shapes=source.follows_shapes
    )
    first_seen: dict[str, Inverter] = {}
    roundings, needed = {}, set()
    for plant, interval in zip(plants, source.intervals, strict=True):
        if interval.passed:
            # A device has one set of ratings, though those of a Generator may follow its shape.
            inverters = {k: first_seen.setdefault(each.name, each) for k, each in _inverters(plant)}
            exact = {name.lower(): value for name, value in interval.setpoints.items()}
            roundings[interval.time_s] = Rounding.of(plant.point, inverters, exact)
            needed |= _needed_limits(plant.point, interval)
    return roundings, needed


def _needed_limits(point: OperatingPoint, interval: Interval) -> _Needed:
    """Those of a flow in which a device of the site takes part, and those that hold a site back.

    Any other limit is the forecast of devices that nobody controls.
    """
    sites, names = Sites.of(point), point.resources.names
    takes_part = np.array([*map(point.options.participation(), names)])
    place = {name.casefold(): k for k, name in enumerate(sites.names)}
    needed: _Needed = set()
    for flow, capacity_kw, goes in zip(
        FLOWS, sites.capacity_kw, (sites.high_kw > 0, sites.low_kw < 0), strict=True
    ):
        goes |= [is_made_to(flow, name) for name in names]
        movers = sites.net_kw(1.0 * (takes_part & goes))
        for site, limit_kw in getattr(interval.limits, f"{flow}_kw").items():
            k = place.get(site.casefold())
            if k is None or movers[k]:
                needed.add((None, site, flow))
            elif limit_kw < capacity_kw[k] - ROUNDING_KW:
                needed.add((interval.time_s, site, flow))
    return needed


def _inverters(plant: HeldCircuit) -> Iterator[tuple[int, Inverter]]:
    """Those that take part and have a setpoint, each with its place among the inverters."""
    point, inverters = plant.point, plant.point.inverters
    # The operating point's limits are zero while an inverter is off; the nameplate's are not.
    limits_kvar = np.array([inverters.inject_max_kvar, inverters.absorb_max_kvar])
    for group in plant.groups:
        if isinstance(group, InverterGroup):
            own_kvar = [group.inject_max_kvar, group.absorb_max_kvar]
            limits_kvar[:, group.span] = np.maximum(limits_kvar[:, group.span], own_kvar)
    branches, takes_part = point.network.branches, point.options.participation()
    volts = dict(zip(branches.device.tolist(), branches.rated_volts.tolist(), strict=True))
    for k, index in enumerate(inverters.index.tolist()):
        name, mode = point.resources.names[index], MODES[inverters.modes[k]]
        if takes_part(name) and (mode.per_kw or mode.constant or mode.curve(point.options)):
            inject_kvar, absorb_kvar = limits_kvar[:, k].tolist()
            nominal = mode.nominal_volts(volts[index])
            can_charge, kva = name.lower().startswith("storage."), float(inverters.kva[k])
            base_kw = mode.watt_base_kw(kva, inverters.rated_kw[k])
            yield k, Inverter(name, kva, inject_kvar, absorb_kvar, nominal, can_charge, base_kw)


def _site_programs(
    envelopes: Envelopes, starts: dict[int, datetime], needed: _Needed
) -> Iterator[Program]:
    passed = [(starts[each.time_s], each) for each in envelopes.intervals if each.passed]
    for site in envelopes.sites:
        controls, sent = {}, set()
        forecast: dict[str, list[str]] = {}
        for start, each in passed:
            limits = site_limits(each.limits.export_kw[site.name], each.limits.import_kw[site.name])
            for flow in FLOWS:
                if needed.isdisjoint((time_s, site.name, flow) for time_s in (None, each.time_s)):
                    del limits[_LIMIT_TAGS[flow]]
                    continue
                sent.add(flow)
                if each.limited_by(site, flow) == "forecast":
                    forecast.setdefault(flow, []).append(start.isoformat())
            controls[int(start.timestamp())] = limits
        facts = {
            "bus": site.bus,
            "devices": site.devices,
            "not_sent": [flow for flow in FLOWS if flow not in sent],
            "repeats_forecast": forecast,
        }
        yield Program("site", site.name, facts, controls)


def _inverter_programs(
    roundings: dict[int, Rounding], setpoints: dict[int, Setpoints], starts: dict[int, datetime]
) -> list[Program]:
    programs: dict[str, Program] = {}
    for time_s, rounding in roundings.items():
        for inverter, controls in rounding.controls(setpoints[time_s]):
            name = inverter.name
            program = programs.setdefault(name, Program("inverter", name, {"settings": {}}))
            program.facts["settings"] |= inverter.der_settings(controls)
            program.controls[int(starts[time_s].timestamp())] = controls
    return [*programs.values()]
