"""The transmission system's impedance, put into a feeder's source."""

import numpy as np

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.network import GROUND
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.positive_sequence import phases_per_node

_SOURCE = "Vsource.source"
_PHASES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
"""Its columns are the zero, positive and negative sequence."""


def add_source_impedance(engine: Engine, impedance: complex) -> complex:
    """Add it in series, and return the model's own positive-sequence one. Both are on 1 MVA.

    The zero sequence stays as it is, since a substation transformer blocks it.
    """
    _check_source(engine)
    engine.admittance()  # An element's own matrix is built with the system's.
    scale, admittance = phases_per_node(engine), engine.wiring(_SOURCE).admittance
    # The one phase of a positive-sequence model has the same impedance in every sequence.
    matrix = (
        np.linalg.inv(admittance[:3, :3]) if scale == 1 else np.eye(3) * scale / admittance[0, 0]
    )
    own_ohms = np.diag(np.linalg.solve(_PHASES, matrix @ _PHASES))
    base_kv, base_mva = map(float, engine.properties(_SOURCE, "basekv", "basemva"))
    if impedance:
        ohms = own_ohms + np.array([scale > 1, 1, 1]) * impedance * scale * base_kv**2
        # Once a model has given an impedance per unit, OpenDSS ignores those in ohms.
        forms = {"Z": ohms, "puZ": ohms * base_mva / base_kv**2}
        settings = " ".join(
            f"{form}{k}=[{each[k].real:.15g} {each[k].imag:.15g}]"
            for form, each in forms.items()
            for k in (1, 2, 0)
        )
        engine.command(f"Edit {_SOURCE} model=thevenin {settings}")
    return complex(own_ohms[1]) / (scale * base_kv**2)


def _check_source(engine: Engine) -> None:
    need = "A feeder at a transmission bus needs"
    if (names := [name.casefold() for name in engine.elements("Vsource")]) != [_SOURCE.casefold()]:
        raise InputError(
            f"{need} the circuit's own Vsource and no other. This one has {', '.join(names)}."
        )
    wiring = engine.wiring(_SOURCE)
    if wiring.phases * phases_per_node(engine) != 3 or (wiring.nodes[1] != GROUND).any():
        raise InputError(f"{need} a three-phase source whose second terminal is on ground.")
    if any(engine.properties(_SOURCE, "daily", "yearly", "duty")):
        raise InputError(f"{need} a source without a shape, since the bus sets its voltage.")
