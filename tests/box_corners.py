"""Judges envelopes by every corner of their box, in plain OpenDSS, on a tiny feeder."""

import random
from copy import copy
from itertools import product
from types import SimpleNamespace

import numpy as np
from brute_force import Judge
from plain_circuit import positions_of
from tiny_feeders import draw, draw_controlled, draw_with_curves

from dss_flexbound.api.envelopes import envelopes
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.settings.fairness import RULES
from dss_flexbound.opendss.circuit.feeder import Feeder

_NOT_FOR_ENVELOPES = (
    *("min_device_share", "symmetric", "temporary_limits", "max_boundary_kvar", "prove"),
)
_MOST_FLOWS = 3000
_MARGIN = 1e-4
"""What a limit at risk gets on top, against OpenDSS's rounding."""


def draw_envelopes(seed):
    """A tiny feeder, and its options without those that envelopes refuse."""
    feeder, options = (draw_with_curves if seed % 6 == 2 else draw)(seed)
    if seed % 6 == 5:
        feeder, options = draw_controlled(seed), options | {"controls": "optimal"}
        options.pop("generators", None)
    options = {name: value for name, value in options.items() if name not in _NOT_FOR_ENVELOPES}
    if options.get("controls") == "live":
        options["controls"] = "optimal"
    return feeder, options | {"fairness": random.Random(seed).choice(list(RULES))}


def site_corners(low_kw, high_kw, export_kw, import_kw):
    """The vertices of one site: all devices at an end, or all but one, which meets a limit."""
    found = set()
    for ends in product(*zip(low_kw, high_kw, strict=True)):
        found.add(ends)
        for k, net_kw in product(range(len(ends)), (export_kw, -import_kw)):
            kw = ends[k] + net_kw - sum(ends)
            if low_kw[k] <= kw <= high_kw[k]:
                found.add((*ends[:k], kw, *ends[k + 1 :]))
    return [each for each in found if -import_kw - 1e-7 <= sum(each) <= export_kw + 1e-7]


class BoxJudge:
    def __init__(self, feeder, options, folder):
        path = folder / "feeder.dss"
        path.write_text(feeder.script())
        self.path, self.found = path, envelopes(path, **options)
        (self.interval,) = self.found.intervals
        with Feeder.open(path).hold(self.found.options) as plant:
            point, sites = plant.point, Sites.of(plant.point)
        names = [name.lower() for name in point.resources.names]
        self._ends = dict(zip(names, zip(sites.low_kw, sites.high_kw, strict=True), strict=True))
        self._modes = {
            names[k]: mode
            for k, mode in zip(point.inverters.index, point.inverters.modes, strict=True)
        }
        self._present = dict(zip(self._modes, point.law.present().tolist(), strict=True))
        p_kw, rules = dict(zip(names, point.resources.p_kw, strict=True)), self.found.options
        rest_kw = [p_kw[pv.name.lower()] for pv in feeder.pvs if rules.standard_modes]
        self.judge = Judge(feeder, rules.model_copy(update={"strict": True}), rest_kw)
        self._devices = [name.lower() for name in self.judge.devices]

    def _splits(self, limits_of):
        """The corners of the box in which `limits_of(site)` gives export and import."""
        at_rest, places, corners = self.judge.circuit.p_kw, [], []
        for site in self.found.sites:
            names = [name.lower() for name in site.devices]
            places += map(self._devices.index, names)
            low_kw, high_kw = zip(*(self._ends[name] for name in names), strict=True)
            corners.append(site_corners(low_kw, high_kw, *limits_of(site)))
        for chosen in product(*corners):
            p_kw = np.array(at_rest, float)
            p_kw[places] = np.concatenate(chosen)
            yield tuple((p_kw - at_rest).tolist())

    def _flows(self, limits_of, setpoints, positions):
        judge, setpoints = self.judge, {k.lower(): v for k, v in setpoints.items()}
        inverters = self._devices[len(judge.feeder.loads) :]
        settings = [
            (self._modes[name], setpoints[name]) if name in setpoints else own
            for name, own in zip(inverters, judge.own_settings, strict=True)
        ]
        judge.circuit.hold(positions)
        corners = judge.corners(list(self._splits(limits_of)), settings)
        corners = random.Random(0).sample(corners, min(len(corners), _MOST_FLOWS))
        flows = [judge.flow_at(corner, settings) for corner in corners]
        flows += judge._other_solutions([] if judge._overshoot else flows, settings, False)
        return flows + judge._take_sides()

    def excess(self, factor=1.0):
        """The worst over the stated limits, with each site's limits multiplied by `factor`."""
        interval, limits = self.interval, self.interval.limits

        def limits_of(site):
            return factor * limits.export_kw[site.name], factor * limits.import_kw[site.name]

        flows = self._flows(limits_of, interval.setpoints, positions_of(interval))
        return self.judge._worst(flows, *self.judge.stated(interval.at_risk))

    def _demand_kw(self, site):
        p_kw = [self.judge.circuit.p_kw[self._devices.index(n.lower())] for n in site.devices]
        return -sum(min(kw, 0.0) for kw in p_kw)

    def overstated(self):
        """The entry of `at_risk` that lies furthest beyond what the manual allows it, or None.

        A kind of limit gives way only if it is passed with all sites at zero, and then as far as
        present demand takes it, with the allowance on top.
        """
        judge, signs = copy(self.judge), np.array([[-1], [1]])
        at_zero, at_demand = (
            (signs[:, None] * [flow.before for flow in self._flows(each, self._present, {})]).max(1)
            for each in (lambda _: (0.0, 0.0), lambda site: (0.0, self._demand_kw(site)))
        )
        limits, names = signs * judge.true_limits, judge.circuit.names
        is_voltage = np.arange(len(names)) < judge.circuit.voltage_count
        is_unbalance = np.char.startswith(names, "unbalance")
        for side, rows in product((0, 1), (is_voltage, is_unbalance, ~is_voltage & ~is_unbalance)):
            if (at_zero + _MARGIN > limits)[side, rows].any():
                at_zero[side, rows] = np.maximum(at_zero, at_demand)[side, rows]
        at_zero += _MARGIN + judge.options.allowance * is_voltage
        judge.promised = signs * np.maximum(limits, at_zero)
        found = judge.overstated(SimpleNamespace(at_risk=self.interval.at_risk, allowed=()))
        return max(found, key=lambda each: each.amount, default=None)
