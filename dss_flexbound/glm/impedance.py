"""Line constants per mile, as GridLAB-D works them out.

The modified Carson equations (Kersting, Distribution System Modeling and Analysis) give, in Ω/mile,

    z_ij = r_i δ_ij + 0.00158836 f + j 0.00202237 f (ln(1/D_ij) + 7.6786 + ½ ln(ρ/f))

with D_ij in feet and D_ii the geometric mean radius. Neutrals are grounded, and eliminated.
"""

import math
from itertools import combinations

import numpy as np

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.glm.model import Object

_EARTH_OHM_M = 100.0
_TWO_PI_EPSILON_NF_PER_MILE = 89.53
_Wire = tuple[float, float]
"""Resistance in Ω/mile, and geometric mean radius in feet."""


def series_ohm_per_mile(line: Object, config: Object, phases: str, hz: float) -> Complexes:
    if _is_matrix(config):
        z = _matrix(config, "z", phases, "Ohm/mile")
        if phases == "12" and z[1, 1].real < 0:  # GridLAB-D counts the second leg backwards.
            z[1] *= -1
        return z
    if line.kind == "triplex_line":
        wires, feet = _triplex(config)
    elif line.kind == "overhead_line":
        wires, feet = _overhead(config, _with_neutral(line, config, phases))
    else:
        wires, feet = _underground(config, _with_neutral(line, config, phases))
    resistance, radius = np.array(wires).T
    np.fill_diagonal(feet, radius)
    # To GridLAB-D, a distance of zero means that two wires are not coupled.
    coupled = feet > 0
    depth = 7.6786 + math.log(_EARTH_OHM_M / hz) / 2 - np.log(np.where(coupled, feet, 1.0))
    z = np.diag(resistance) + coupled * hz * (0.00158836 + 0.00202237j * depth)
    n = len(phases)
    return z[:n, :n] - z[:n, n:] @ np.linalg.solve(z[n:, n:], z[n:, :n])


def shunt_nf_per_mile(line: Object, config: Object, phases: str) -> Floats | None:
    """None if the configuration lacks the data."""
    if line.kind == "triplex_line":
        return np.zeros((2, 2))
    if _is_matrix(config):
        return _matrix(config, "c", phases, "nF/mile").real
    if line.kind == "underground_line":
        cables = [_cable_nf_per_mile(config.target(f"conductor_{phase}")) for phase in phases]
        return np.diag(cables) if all(cables) else None
    names = _with_neutral(line, config, phases)
    heights = np.array([config.target("spacing").real(f"distance_{n}E", "ft") for n in names])
    feet = _spacing(config, names)
    images = np.sqrt(feet**2 + 4 * np.outer(heights, heights).clip(0))
    np.fill_diagonal(
        feet, [config.target(f"conductor_{n}").real("diameter", "in") / 24 for n in names]
    )
    if min(heights.min(), feet.min()) <= 0:
        return None
    n = len(phases)
    return _TWO_PI_EPSILON_NF_PER_MILE * np.linalg.inv(np.log(images / feet))[:n, :n]


def _is_matrix(config: Object) -> bool:
    return any(config.phasor(f"z{i}{i}", "Ohm/mile") for i in "123")


def _matrix(config: Object, letter: str, phases: str, unit: str) -> Complexes:
    numbers = phases.translate(str.maketrans("ABC", "123"))
    return np.array([[config.phasor(f"{letter}{i}{j}", unit) for j in numbers] for i in numbers])


def _with_neutral(line: Object, config: Object, phases: str) -> str:
    return phases + "N" * ("N" in line.phases() and "conductor_N" in config)


def _spacing(config: Object, names: str) -> Floats:
    feet = np.zeros((len(names), len(names)))
    for (i, one), (j, other) in combinations(enumerate(names), 2):
        spacing = config.target("spacing", "line_spacing")
        feet[i, j] = feet[j, i] = spacing.real(f"distance_{one}{other}", "ft")
    return feet


def _bare_wire(config: Object, name: str, kind: str) -> _Wire:
    wire = config.target(f"conductor_{name}", kind)
    return wire.real("resistance", "Ohm/mile"), wire.positive("geometric_mean_radius", "ft")


def _overhead(config: Object, names: str) -> tuple[list[_Wire], Floats]:
    wires = [_bare_wire(config, name, "overhead_line_conductor") for name in names]
    return wires, _spacing(config, names)


def _triplex(config: Object) -> tuple[list[_Wire], Floats]:
    wires = [_bare_wire(config, name, "triplex_line_conductor") for name in "12N"]
    insulation = config.real("insulation_thickness", "in") / 12
    neutral = config.positive("diameter", "in") / 12 + insulation
    legs = neutral + insulation
    return wires, np.array([[0, legs, neutral], [legs, 0, neutral], [neutral, neutral, 0]])


def _underground(config: Object, names: str) -> tuple[list[_Wire], Floats]:
    cables = [config.target(f"conductor_{name}", "underground_line_conductor") for name in names]
    wires = [
        (cable.real("conductor_resistance", "Ohm/mile"), cable.positive("conductor_gmr", "ft"))
        for cable in cables
    ]
    screens = {i: s for i, name in enumerate(names) if name != "N" and (s := _screen(cables[i]))}
    # Seen from another cable, a screen is where its core is.
    cores = [*range(len(names)), *screens]
    feet = _spacing(config, names)[np.ix_(cores, cores)]
    for core, (wire, radius_ft) in screens.items():
        feet[core, len(wires)] = feet[len(wires), core] = radius_ft
        wires.append(wire)
    return wires, feet


def _screen(cable: Object) -> tuple[_Wire, float] | None:
    """A tape shield or a concentric neutral as one wire, and its distance from the core."""
    if (gmr := cable.real("shield_gmr", "ft")) > 0:
        return (cable.real("shield_resistance", "Ohm/mile"), gmr), gmr
    if (gmr := cable.real("neutral_gmr", "ft")) <= 0:
        return None
    strands = max(cable.positive("neutral_strands"), 1)
    radius = (cable.real("outer_diameter", "in") - cable.real("neutral_diameter", "in")) / 24
    if radius <= 0:
        raise cable.error("outer_diameter", "is too small. It must exceed `neutral_diameter`")
    gmr = radius * (gmr * strands / radius) ** (1 / strands)
    return (cable.real("neutral_resistance", "Ohm/mile") / strands, gmr), radius


def _cable_nf_per_mile(cable: Object) -> float:
    screen, core_ft = _screen(cable), cable.real("conductor_diameter", "in") / 24
    if screen is None or core_ft <= 0:
        return 0.0
    logarithm = math.log(screen[1] / core_ft)
    if cable.real("shield_gmr", "ft") <= 0:
        strands, strand_ft = (
            cable.real("neutral_strands"),
            cable.positive("neutral_diameter", "in") / 24,
        )
        logarithm -= math.log(strands * strand_ft / screen[1]) / strands
    permittivity = cable.real("insulation_relative_permitivitty", default=1.0)  # Spelt so.
    return _TWO_PI_EPSILON_NF_PER_MILE * permittivity / logarithm if logarithm > 0 else 0.0
