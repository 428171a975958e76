"""PV beside a feeder's loads, for studies of a feeder that has none of its own."""

import math
from dataclasses import dataclass
from itertools import accumulate, cycle, islice
from random import Random

from dss_flexbound.core.errors import InputError
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import quoted

_SHARE_OF_LOADS, _LEAST_SHARE_OF_KW = 0.5, 1 / 3
_SUN = "flexbound_clear_day"


@dataclass(frozen=True)
class _Site:
    load: str
    load_kw: float
    connection: str


def pv_at_penetration(engine: Engine, penetration: float, seed: int) -> list[str]:
    """The commands behind the option `add_pv`: PV that can move both ways, and give kvar.

    In a time series the sun follows half a sine from 6:00 to 18:00.
    """
    sun = " ".join(f"{max(math.sin(math.pi * (n / 4 - 6) / 12), 0):.4f}" for n in range(1, 97))
    count = _enough_sites(_sites(engine), seed)
    systems = added_pv(
        engine, count=count, penetration=penetration, curtailment=0.2, kva_per_kw=1.1, seed=seed
    )
    shape = f"New Loadshape.{_SUN} npts=96 minterval=15 mult=[{sun}]"
    return [shape, *(f"{system} daily={_SUN}" for system in systems)]


def added_pv(
    engine: Engine,
    *,
    count: int | None = None,
    kva: float | None = None,
    penetration: float = 0.0,
    curtailment: float = 0.0,
    kva_per_kw: float = 1.0,
    seed: int = 0,
) -> list[str]:
    """The commands that put PV systems beside the loads, each connected as its load is.

    Give `count` and `kva` for equal inverters, or `penetration` for kW of PV per kW of the
    feeder's load, shared in proportion to the loads that get PV: all, or `count` of them.
    Loads are drawn at random by `seed`, and none gets a second system before each has one.
    The sun allows that size in kW, `curtailment` is the share held back, and `kva_per_kw`
    makes the inverter larger than its panels.
    """
    sites = _sites(engine)
    order = _order(len(sites), seed)
    chosen = [sites[i] for i in sorted(islice(cycle(order), count or len(sites)))]
    size_per_kw = penetration * _total_kw(sites) / _total_kw(chosen)
    taken = {name.lower() for name in engine.elements("PVSystem")}
    commands = []
    for site in chosen:
        name = stem = f"PVSystem.pv_{site.load.lower()}"
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{stem}_{number}"
        taken.add(name.lower())
        size = kva or size_per_kw * site.load_kw
        commands.append(
            f"New {quoted(name)} {site.connection} kVA={size * kva_per_kw:.10g} "
            f"Pmpp={size:.10g} %Pmpp={100 * (1 - curtailment):.10g} irradiance=1 pf=1 "
            "%CutIn=0 %CutOut=0 VMinpu=0.7 VMaxpu=1.3"
        )
    return commands


def _sites(engine: Engine) -> list[_Site]:
    sites = []
    for load in engine.elements("Load"):
        kw, bus, phases, conn, kv = engine.properties(load, "kW", "bus1", "phases", "conn", "kV")
        if float(kw) > 0:
            connection = f"bus1={quoted(bus)} phases={phases} conn={conn} kV={kv}"
            sites.append(_Site(load.partition(".")[2], float(kw), connection))
    if not sites:
        raise InputError("PV is added beside loads, and the model has none that draws power.")
    return sites


def _enough_sites(sites: list[_Site], seed: int) -> int:
    """Half of them, and more until they hold a third of the load.

    Where a few loads draw most of the power, a draw that misses those would otherwise put the
    whole feeder's PV behind the transformers of the small ones.
    """
    drawn_kw = accumulate(sites[i].load_kw for i in _order(len(sites), seed))
    least_kw = _LEAST_SHARE_OF_KW * _total_kw(sites)
    by_power = next(count for count, kw in enumerate(drawn_kw, 1) if kw >= least_kw)
    return max(by_power, math.ceil(_SHARE_OF_LOADS * len(sites)))


def _order(count: int, seed: int) -> list[int]:
    # Of the generator's methods, only `random` is the same in every version of Python.
    random = Random(seed).random
    return sorted(range(count), key=lambda _: random())


def _total_kw(sites: list[_Site]) -> float:
    return math.fsum(site.load_kw for site in sites)
