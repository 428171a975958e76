"""What one interval of the envelopes promises, in the order of the feeder's devices."""

from dataclasses import dataclass

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.sites import Sites
from dss_flexbound.core.results.envelope_table import site_finder
from dss_flexbound.core.results.envelopes import Envelopes, Interval, SiteKw
from dss_flexbound.core.results.matching import differs, some
from dss_flexbound.verifier.box import Box

_ROUNDING_KW = 1e-3
_BY_LOAD = "A limit is above what the devices can do, so the site's load was made to give the rest"
_UNREACHED = "A limit is above what the devices can do, and no load could give the rest"
_UNAVOIDABLE = "A limit is below what the site cannot avoid, and that was tried instead"
_BEYOND_BOUNDS = "A setpoint is outside its bounds, and was tried as given"


@dataclass(frozen=True)
class EnvelopeClaim:
    sites: Sites
    setpoints: Floats
    box: Box
    smallest: Box
    """The least that lets each site draw its present demand."""
    remarks: dict[str, list[str]]
    """For the user, each with the names that it is about."""

    @classmethod
    def of(cls, envelopes: Envelopes, interval: Interval, point: OperatingPoint) -> "EnvelopeClaim":
        """The limits and setpoints are the interval's; the rest is the feeder's."""
        sites, p_kw = Sites.of(point), point.resources.p_kw
        names = _stated_names(envelopes, sites, point)
        if envelopes.circuit:  # Another tool's table states no capacities.
            _match_capacities(_in_order(interval.capacity, names), sites, interval.time_s)
        limits_kw, setpoints = _in_order(interval.limits, names), _setpoints(interval, point)
        own_kw = np.array([sites.low_kw, sites.high_kw])
        bounds_kw, surplus_kw = own_kw.copy(), (limits_kw - sites.capacity_kw).clip(0)
        is_over, has_load = surplus_kw.max(axis=0) > _ROUNDING_KW, np.zeros(len(names), dtype=bool)
        load_kw = np.abs(p_kw) * (np.array(point.resources.drivers) == "load")
        for site in np.flatnonzero(is_over):
            if (of_site_kw := load_kw * (sites.of_resource == site)).any():
                reach_kw = np.array([sites.net_kw(each)[site] for each in own_kw])
                more_kw = limits_kw[::-1, site] * [-1, 1] - reach_kw
                bounds_kw[:, of_site_kw.argmax()] += more_kw * (
                    surplus_kw[::-1, site] > _ROUNDING_KW
                )
                has_load[site] = True
        beyond = np.abs(setpoints - setpoints.clip(point.law.lower, point.law.upper))
        inverters = np.array(point.resources.names)[point.inverters.index]
        is_under = (sites.forced_kw - limits_kw).max(axis=0) > _ROUNDING_KW
        remarks = {
            _BY_LOAD: np.array(names)[has_load].tolist(),
            _UNREACHED: np.array(names)[is_over & ~has_load].tolist(),
            _UNAVOIDABLE: np.array(names)[is_under].tolist(),
            _BEYOND_BOUNDS: inverters[beyond > 1e-6 + 1e-4 * np.abs(setpoints)].tolist(),
        }
        box = Box(p_kw, bounds_kw, sites.of_resource, limits_kw)
        return cls(
            sites, setpoints, box, Box(p_kw, own_kw, sites.of_resource, sites.served_kw), remarks
        )


def _refusal(cause: str) -> InputError:
    return InputError(
        f"The envelopes belong to another feeder or operating point: {cause}. "
        "Give the feeder for which they were made."
    )


def _stated_names(envelopes: Envelopes, sites: Sites, point: OperatingPoint) -> list[str]:
    """What the envelopes call each of the feeder's sites."""
    if envelopes.circuit and envelopes.circuit.lower() != point.circuit.lower():
        raise _refusal(f"they are for circuit {envelopes.circuit}, and this is {point.circuit}")
    find, stated = site_finder(sites.names), dict[str, str]()
    site_of = dict(zip(map(str.lower, point.resources.names), sites.of_resource, strict=True))
    for site in envelopes.sites:
        meant = find(site.name)
        if len(meant) != 1 or meant[0] in stated:
            raise _refusal(
                f"site {site.name!r:.60} is not one of the feeder's, which are named as in "
                f"{', '.join(sites.names[:3]) or 'no site at all'}"
            )
        stated[meant[0]], number = site.name, sites.names.index(meant[0])
        if strays := [name for name in site.devices if site_of.get(name.lower()) != number]:
            raise _refusal(f"the feeder has no {some(strays)} at site {site.name}")
    if missing := [name for name in sites.names if name not in stated]:
        raise _refusal(f"they lack the feeder's site {some(missing)}")
    return [stated[name] for name in sites.names]


def _in_order(kw: SiteKw, names: list[str]) -> Floats:
    return np.array([[way[name] for name in names] for way in (kw.export_kw, kw.import_kw)])


def _match_capacities(stated_kw: Floats, sites: Sites, time_s: int) -> None:
    for way, *pair in zip(("export", "import"), stated_kw, sites.capacity_kw, strict=True):
        for name, stated, actual in zip(sites.names, *pair, strict=True):
            if differs(stated, actual):
                raise _refusal(
                    f"at {time_s} s they say that site {name} can {way} {stated:g} kW, and on "
                    f"the feeder it is {actual:g}"
                )


def _setpoints(interval: Interval, point: OperatingPoint) -> Floats:
    if not interval.setpoints and point.options.setpoints != "optimal":
        return point.law.present()
    stated = {name.lower(): value for name, value in interval.setpoints.items()}
    names = [point.resources.names[index] for index in point.inverters.index]
    if unset := [name for name in names if name.lower() not in stated]:
        raise _refusal(f"at {interval.time_s} s they have no setpoint for {some(unset)}")
    return np.array([stated[name.lower()] for name in names], dtype=float)
