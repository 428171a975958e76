"""What each regulator and capacitor control measures, and the band in which it rests."""

import numpy as np
from scipy import sparse

from dss_flexbound.core.arrays import Complexes, Floats
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.controls import BandRow
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.capacitor import capacitor_bands
from dss_flexbound.opendss.controls.regulator import regulator_bands
from dss_flexbound.opendss.controls.sensing import Band, Sensors, unguardable
from dss_flexbound.opendss.monitored.reader import Reader

_RESTLESS_PU = 1e-4
_NO_LIMIT_PU = 2.0

DEADBAND = Quantity(
    "deadband",
    ("band_high", "band_low"),
    place="control",
    explanation="A wider range would make that control take a step that breaks a limit.",
    is_promised=False,
)


class Deadbands(Reader):
    quantities = (DEADBAND,)

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        """Frozen controls have them too, to tell whether the range would hold if they acted."""
        controls, sensors = self._controls, Sensors(self._layout, network.volts)
        named: list[tuple[str, Band]] = []
        controls.unreadable.clear()
        wanted = options.controls != "optimal" and options.method == "fast" and not options.linear
        for name in controls.mechanical if wanted else ():
            try:
                named += [(name, band) for band in self._bands(name, sensors)]
            except InputError:
                if options.controls == "live":
                    raise
                controls.unreadable.add(name)
        places = [controls.place_of(name) for name, _ in named]
        return [_scaled(named, places, network.volts)] if named else [], []

    def _bands(self, name: str, sensors: Sensors) -> list[Band]:
        bands_of = regulator_bands if name.startswith("RegControl.") else capacitor_bands
        # No dispatch reaches a dead bus, and a band without edges cannot be left.
        found = bands_of(self._engine, name, sensors)
        bands = [band for band in found if band.reading.row.nnz and np.isfinite(band.room_pu)]
        if any(band.room_pu < -_RESTLESS_PU for band in bands):
            raise unguardable(
                name, "it is outside its band before any dispatch, and has yet to act"
            )
        return bands


def _scaled(named: list[tuple[str, Band]], places: list[int], volts: Complexes) -> Group:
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
        return np.where(np.isinf(room), _NO_LIMIT_PU, np.maximum(room, 0.0))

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
        details=tuple(
            BandRow(
                place,
                band.centre / size + shift,
                None if band.sensed is None else band.sensed / size,
                band.is_step,
            )
            for place, band, size, shift in zip(places, bands, unit, zero, strict=True)
        ),
    )
