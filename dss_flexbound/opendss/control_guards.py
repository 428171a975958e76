"""Guards that keep every regulator and capacitor control from acting."""

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.guards import Guards
from dss_flexbound.opendss.capacitor_bands import capacitor_bands
from dss_flexbound.opendss.engine import Engine
from dss_flexbound.opendss.layout import Layout
from dss_flexbound.opendss.regulator_bands import regulator_bands
from dss_flexbound.opendss.sensing import Band, Sensors, unguardable

MARGIN_PU = 2e-4
"""Kept inside each band, because OpenDSS by default solves only to 1e-4."""
_RESTLESS_PU = 1e-4
_NO_LIMIT_PU = 2.0


def control_guards(
    engine: Engine, controls: list[str], layout: Layout, volts: Complexes
) -> tuple[Guards, ...]:
    """`volts` are those of the energised nodes, with these controls at rest."""
    sensors = Sensors(layout, volts)
    named: list[tuple[str, Band]] = []
    for name in controls:
        bands_of = regulator_bands if name.startswith("RegControl.") else capacitor_bands
        for band in bands_of(engine, name, sensors):
            # No dispatch reaches a dead bus, and a band without edges cannot be left.
            if not band.reading.row.nnz or np.isinf(band.room_pu):
                continue
            if band.room_pu < -_RESTLESS_PU:
                reason = "it is outside its band before any dispatch, and has yet to act"
                raise unguardable(name, reason)
            named.append((name, band))
    return (_scaled(named, volts),) if named else ()


def _scaled(named: list[tuple[str, Band]], volts: Complexes) -> Guards:
    bands = [band for _, band in named]
    readings = [band.reading for band in bands]
    unit = np.array([each.unit for each in readings])
    matrix = sparse.vstack([each.row / each.unit for each in readings], "csr")
    curved = {row: each.exact for row, each in enumerate(readings) if each.exact}
    # What is no magnitude is moved to 1, where a magnitude follows the real part.
    is_curved = np.array([each.exact is not None for each in readings])
    measured = np.array([each.present for each in readings]) / unit
    zero = np.where(is_curved, 1 - measured, 0.0)
    present = measured + zero

    def exact(at_volts: Complexes) -> Floats:
        values = np.abs(matrix @ at_volts)
        for row, measure in curved.items():
            values[row] = zero[row] + measure(at_volts) / unit[row]
        return values

    def usable(room: Floats) -> Floats:
        """The margin takes at most half, so that a control near its edge leaves some range."""
        room = np.where(np.isinf(room), _NO_LIMIT_PU, np.maximum(room, 0.0))
        return room - np.minimum(MARGIN_PU, room / 2)

    return Guards(
        names=tuple(name for name, _ in named),
        limits=("band_high", "band_low"),
        matrix=matrix,
        offset=np.where(is_curved, 1 - matrix @ volts, 0j),
        present=present,
        lower=present - usable(measured - np.array([band.lower for band in bands]) / unit),
        upper=present + usable(np.array([band.upper for band in bands]) / unit - measured),
        zero=zero,
        unit=unit,
        exact=exact if curved else None,
        are_deadbands=True,
    )
