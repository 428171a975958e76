"""What each regulator and capacitor control measures, and the band in which it rests."""

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.capacitor import capacitor_bands
from dss_flexbound.opendss.controls.regulator import regulator_bands
from dss_flexbound.opendss.controls.sensing import Band, Sensors, unguardable
from dss_flexbound.opendss.monitored.reader import Reader

MARGIN_PU = 2e-4
"""Kept inside each band, because OpenDSS by default solves only to 1e-4."""
_RESTLESS_PU = 1e-4
_NO_LIMIT_PU = 2.0

DEADBAND = Quantity(
    "deadband",
    ("band_high", "band_low"),
    place="control",
    explanation="A control is at the edge of its deadband: a wider range would make it act.",
    is_promised=False,
)


class Deadbands(Reader):
    quantities = (DEADBAND,)

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        sensors = Sensors(self._layout, network.volts)
        named: list[tuple[str, Band]] = []
        for name in self._controls.mechanical if options.controls == "live" else ():
            bands_of = regulator_bands if name.startswith("RegControl.") else capacitor_bands
            for band in bands_of(self._engine, name, sensors):
                # No dispatch reaches a dead bus, and a band without edges cannot be left.
                if not band.reading.row.nnz or np.isinf(band.room_pu):
                    continue
                if band.room_pu < -_RESTLESS_PU:
                    reason = "it is outside its band before any dispatch, and has yet to act"
                    raise unguardable(name, reason)
                named.append((name, band))
        return [_scaled(named, network.volts)] if named else [], []


def _scaled(named: list[tuple[str, Band]], volts: Complexes) -> Group:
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

    return Group(
        quantity=DEADBAND,
        names=tuple(name for name, _ in named),
        matrix=matrix,
        offset=np.where(is_curved, 1 - matrix @ volts, 0j),
        lower=present - usable(measured - np.array([band.lower for band in bands]) / unit),
        upper=present + usable(np.array([band.upper for band in bands]) / unit - measured),
        zero=zero,
        unit=unit,
        exact=exact if curved else None,
    )
