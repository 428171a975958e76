"""Devices whose kV is not that of their bus, so that OpenDSS gives them another power."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Condition
from dss_flexbound.opendss.devices.classes import class_of
from dss_flexbound.opendss.devices.dependence import evaluate
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout, branch_pu
from dss_flexbound.opendss.network.supplies import supplies_of
from dss_flexbound.opendss.notes import listed, note

_OTHER_LEVEL = 1.12
"""Between 13.8 on 12.47 kV, which can be meant, and 240 on 208 V."""
_NEAR_RATING_PU, _BEYOND_DOUBT_PU = 0.08, 1.4
_OTHER_POWER = 0.05
_HELD = "Not moved, because a wrong kV gives them another power than their own"
_REMEDY = (
    "OpenDSS then gives a device another power than its own. Correct `kV`: it is line to line "
    "with two or three phases, and the voltage across the device with one."
)


def without_misrated(
    engine: Engine,
    layout: Layout,
    ratios: dict[int, float],
    terms: Terms,
    options: Options,
    added: Collection[str],
) -> tuple[Terms, list[str]]:
    """The terms under which no device in `ratios` moves; and notes.

    Its class says whether it is refused instead. `added` PV has the kV of its load, and never is.
    """
    takes_part, asked = terms.takes_part.copy(), options.participation()
    held, refused = list[str](), list[str]()
    for index, ratio in ratios.items():
        device = layout.devices[index]
        kv = float(*engine.properties(device.name, "kv"))
        text = f"{device.name} (rated {kv:.4g} kV, connected to {kv * ratio:.4g} kV)"
        tolerated = class_of(device.name).tolerates_wrong_kv(asked(device.name))
        (held if tolerated or device.name in added else refused).append(text)
        takes_part[index : index + 1] = False
    if refused or (held and not takes_part.any()):
        raise InputError(f"Rated for another voltage: {listed(refused or held)}. {_REMEDY}")
    names = [layout.devices[index].name for index in ratios]
    notes = [Condition(text, "left_out", names) for text in note(_HELD, held)]
    return replace(terms, takes_part=takes_part), [*notes]


def misrated_ratios(engine: Engine, layout: Layout, network: Network) -> dict[int, float]:
    """The nominal voltage across each such device, over its rating.

    The solved voltage and the bus's base must both disagree with the rating. The first alone is
    a weak feeder, and the second alone a wrong base.
    """
    branches = network.branches
    v_pu = branch_pu(branches, network.volts)
    factor = evaluate(branches.p_factor, branches.band_pu, v_pu)
    odd = (np.abs(v_pu - 1) > _NEAR_RATING_PU) & (np.abs(factor - 1) > _OTHER_POWER)
    # The voltage to an open phase says nothing about a rating. A device's own star point is none.
    is_supplied = supplies_of(engine, layout, network).conductors.is_supplied(*branches.nodes.T)
    for k in np.flatnonzero(odd & ~is_supplied & (v_pu < 1)):
        pairs = layout.devices[branches.device[k]].pairs
        odd[k] = len({end for _, end in pairs}) < len(pairs)
    bases = engine.base_volts() if odd.any() else {}
    to_ground = np.abs(np.append(network.volts, 0))
    found = {}
    for k in np.flatnonzero(odd):
        ends, rated = to_ground[branches.nodes[k]], branches.rated_volts[k]
        base = bases[layout.bus_names[layout.bus[branches.nodes[k].max()]]]
        if ends.min() > 0.3 * ends.max():  # Between two phases, or the legs of a split phase.
            base *= 2 if v_pu[k] * rated > 1.87 * ends.mean() else math.sqrt(3)
        ratio = base / rated or v_pu[k]
        if ratio > _OTHER_LEVEL if v_pu[k] > 1 else ratio < 1 / _OTHER_LEVEL:
            found[int(branches.device[k])] = float(ratio)
        elif v_pu[k] > _BEYOND_DOUBT_PU:
            found[int(branches.device[k])] = float(v_pu[k])
    return found
