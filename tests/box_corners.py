"""Judges envelopes by every corner of their box, in plain OpenDSS, on a tiny feeder."""

import random
from itertools import product

import numpy as np
from brute_force import Judge
from plain_circuit import RATED, positions_of
from tiny_feeders import draw, draw_controlled, draw_with_curves

from dss_flexbound.api.envelopes import envelopes
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.settings.fairness import RULES
from dss_flexbound.opendss.circuit.feeder import Feeder

_NOT_FOR_ENVELOPES = (
    *("min_device_share", "symmetric", "temporary_limits", "max_boundary_kvar", "prove"),
)
_MOST_FLOWS = 3000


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
        p_kw, rules = dict(zip(names, point.resources.p_kw, strict=True)), self.found.options
        rest_kw = [p_kw[pv.name.lower()] for pv in feeder.pvs if rules.standard_modes]
        self.judge = Judge(feeder, rules.model_copy(update={"strict": True}), rest_kw)
        self._devices = [name.lower() for name in self.judge.devices]

    def splits(self, factor=1.0):
        limits, at_rest = self.interval.limits, self.judge.circuit.p_kw
        places, corners = [], []
        for site in self.found.sites:
            names = [name.lower() for name in site.devices]
            places += map(self._devices.index, names)
            low_kw, high_kw = zip(*(self._ends[name] for name in names), strict=True)
            own = (factor * limits.export_kw[site.name], factor * limits.import_kw[site.name])
            corners.append(site_corners(low_kw, high_kw, *own))
        for chosen in product(*corners):
            p_kw = np.array(at_rest, float)
            p_kw[places] = np.concatenate(chosen)
            yield tuple((p_kw - at_rest).tolist())

    def promised(self):
        low, high = (np.array(each, float) for each in self.judge.true_limits)
        names = [name.lower() for name in self.judge.circuit.names]
        for entry in self.interval.at_risk:
            name = entry.name.lower()
            if entry.limit == "v_min":
                low[names.index(name[: name.index(".") + 2])] = entry.promised
            elif entry.limit == "v_max":
                high[names.index(name[: name.index(".") + 2])] = entry.promised
            elif "rating" in entry.limit:
                wires = [each.startswith(f"{name}.") for each in names]
                high[wires] = np.maximum(high[wires], RATED * entry.promised)
            else:
                high[names.index(f"unbalance at {name}")] = entry.promised
        return low, high

    def excess(self, factor=1.0):
        """The worst over the promised limits, with each site's limits multiplied by `factor`."""
        judge, setpoints = self.judge, {k.lower(): v for k, v in self.interval.setpoints.items()}
        inverters = self._devices[len(judge.feeder.loads) :]
        settings = [
            (self._modes[name], setpoints[name]) if name in setpoints else own
            for name, own in zip(inverters, judge.own_settings, strict=True)
        ]
        judge.circuit.hold(positions_of(self.interval))
        corners = judge.corners(list(self.splits(factor)), settings)
        corners = random.Random(0).sample(corners, min(len(corners), _MOST_FLOWS))
        flows = [judge.flow_at(corner, settings) for corner in corners]
        flows += judge._other_solutions([] if judge._overshoot else flows, settings, False)
        return judge._worst(flows, *self.promised())
