"""What do envelopes allow, and what do they risk, if only two corners of their box are checked?

The usual method widens the limits until "all sites export" and "all sites import" each reach a
limit of the network. Here it gets the same fairness rule and the same setpoints as ours. `verify`
then searches both boxes in OpenDSS.
"""

import argparse
from importlib.resources import files

import numpy as np

import dss_flexbound
from dss_flexbound.api.envelopes import envelopes
from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import ConvergenceError
from dss_flexbound.core.model.plant import Plant
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.results.envelopes import Envelopes, SiteKw
from dss_flexbound.opendss.circuit.clock import shapes_in_use
from dss_flexbound.opendss.circuit.feeder import Feeder

BUNDLED = str(files("dss_flexbound.feeders") / "ieee13" / "Master.dss")
HALVINGS = 30


def keeps_limits(plant: Plant, sites: Sites, net_kw: Floats, setpoints: Floats) -> bool:
    """With each site at this net power. Its devices move there in proportion to their room."""
    p_kw, site = plant.point.resources.p_kw, sites.of_resource
    gap_kw = net_kw - sites.net_kw(p_kw)
    room_kw = np.where(gap_kw[site] > 0, sites.high_kw - p_kw, p_kw - sites.low_kw)
    share = (gap_kw / sites.net_kw(room_kw).clip(1e-9)).clip(-1, 1)
    try:
        flow = plant.flow(room_kw * share[site], setpoints)
    except ConvergenceError:
        return False
    monitored = plant.point.monitored
    return monitored.true_excess(flow.values)[: monitored.voltage_count].max() <= 0


def bisected(plant: Plant, setpoints: Floats, fairness: str, side: int) -> dict[str, float]:
    """The widest export (side 0) or import (side 1) limits whose own corner keeps the network's."""
    sites = Sites.of(plant.point)
    capacity_kw = sites.capacity_kw[side]
    demand_kw = -sites.net_kw(plant.point.resources.p_kw.clip(max=0))
    weights = capacity_kw if fairness == "proportional" else capacity_kw.max()

    def limits_kw(level: float) -> Floats:
        """Up to level 1 present demand is served, and from there to 2 the rest is shared."""
        served_kw = np.minimum(min(level, 1) * weights, side * demand_kw)
        return np.maximum(served_kw, (level - 1) * weights).clip(0, capacity_kw)

    def holds(level: float) -> bool:
        return keeps_limits(plant, sites, (1 - 2 * side) * limits_kw(level), setpoints)

    low, high = (2.0 if holds(2.0) else 0.0), 2.0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return dict(zip(sites.names, limits_kw(low).tolist(), strict=True))


def one_corner(feeder: str, ours: Envelopes) -> Envelopes:
    (interval,) = ours.intervals
    with Feeder.open(feeder).hold(ours.options) as plant:
        names = (plant.point.resources.names[k] for k in plant.point.inverters.index)
        setpoints = np.array([interval.setpoints[name] for name in names])
        export_kw, import_kw = (bisected(plant, setpoints, ours.fairness, side) for side in (0, 1))
    limits = SiteKw(export_kw=export_kw, import_kw=import_kw)
    return ours.model_copy(update={"intervals": (interval.model_copy(update={"limits": limits}),)})


def compare(feeder: str, ours: Envelopes) -> None:
    print(f"{'method':12}{'export kW':>11}{'import kW':>11}{'lowest pu':>11}{'highest pu':>12}")
    for method, found in (("whole box", ours), ("one corner", one_corner(feeder, ours))):
        limits, verdict = found.intervals[0].limits, dss_flexbound.verify(feeder, found)
        worst = {each.limit: each.worst for each in verdict.findings}
        print(
            f"{method:12}{sum(limits.export_kw.values()):11.1f}"
            f"{sum(limits.import_kw.values()):11.1f}"
            f"{worst.get('v_min', np.nan):11.4f}{worst.get('v_max', np.nan):12.4f}"
            f"  {'holds' if verdict.passed else 'fails'}"
        )


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("feeder", nargs="?", default=BUNDLED, help="by default the bundled one")
parser.add_argument("--fairness", choices=("proportional", "equal"), default="proportional")
parser.add_argument("--setpoints", choices=("optimal", "model", "unity"), default="optimal")
parser.add_argument("--vmin", type=float, default=0.95)
parser.add_argument("--vmax", type=float, default=1.05)
parser.add_argument(
    "--hour", type=float, help="on the model's shapes; by default noon, if it has any"
)
given = parser.parse_args()

try:
    if given.hour is None and shapes_in_use(Feeder.open(given.feeder).engine):
        given.hour = 12.0
    ours = envelopes(
        given.feeder,
        fairness=given.fairness,
        setpoints=given.setpoints,
        v_min_pu=given.vmin,
        v_max_pu=given.vmax,
        hour=given.hour,
    )
    if (status := ours.intervals[0].status) != "secure":
        parser.error(f"The envelopes are {status}. Widen --vmin and --vmax to compare them.")
    compare(given.feeder, ours)
except dss_flexbound.FlexboundError as error:
    parser.error(str(error))
