"""The sensitivities of a network with zones: those within a zone, and those through the hub.

One transposed solve serves a row of every zone at once. It gives the sum of their sensitivities,
from which what comes through the hub is taken off again.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.powerflow.model import AcModel
from dss_flexbound.powerflow.zones import NO_ZONE, Zones

_MOST_ROUNDING = 1e-3
"""Of the part that comes through the hub. Hub buses close together magnify rounding."""


class ZonalSensitivities:
    """Outside a row's zone, ∂y/∂p = by_hub[row]·hub_by_kw, and likewise for q."""

    def __init__(self, model: AcModel, zones: Zones) -> None:
        self._model, reduced, point = model, model.reduced, model.point
        self.zone_of_row = zones.of(reduced.watched)[: len(point.monitored.names)]
        self.zone_of_row[point.monitored.is_delivery] = NO_ZONE  # They are no voltages alone.
        self.zone_of_resource = zones.of(reduced.terminals[: len(point.resources.names)])
        self.resources, self.inverters = (
            [np.flatnonzero(each == zone) for zone in range(zones.count)]
            for each in (self.zone_of_resource, self.zone_of_resource[point.inverters.index])
        )
        """Those of each zone."""
        parts = np.arange(2 * len(zones.hub))
        places = parts, np.repeat(zones.hub, 2)
        shape = len(parts), reduced.watched.shape[1]
        hub = csr_array((np.where(parts % 2, -1j, 1), places), shape)
        self.hub_by_kw, self.hub_by_kvar = model.sensitivities_of(hub)
        """(real or imaginary part of a hub node's voltage, resource or inverter)."""
        volts, values = model.jacobian.response_to_currents(zones.hub)
        volts = volts.astype(float)
        scaled = volts / np.abs(volts).max(axis=0, initial=0)
        is_clear = not len(hub.data) or (
            np.linalg.cond(scaled) * np.finfo(values.dtype).eps < _MOST_ROUNDING
        )
        if not is_clear:
            self.zone_of_row[:], volts = NO_ZONE, np.eye(len(volts))
        self.by_hub = (values.T @ np.linalg.inv(volts).T).astype(values.dtype)

    def turns(self, rows: Ints) -> Ints:
        """The rows as a table with a column for each zone, filled up with −1."""
        zone = self.zone_of_row[rows]
        counts = np.bincount(zone, minlength=len(self.resources))
        table = np.full((len(counts), counts.max()), -1)
        table[np.arange(counts.max()) < counts[:, None]] = rows[np.argsort(zone, kind="stable")]
        return table.T

    def within(self, turns: Ints) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Each zone, its rows, and their sensitivities by its own resources and inverters."""
        turn, zones = np.nonzero(turns >= 0)
        rows, model = turns[turn, zones], self._model
        sums = csr_array((np.ones(len(rows)), (turn, rows)), (len(turns), len(self.by_hub)))
        by_kw, by_kvar = model.sensitivities_of(model.jacobian.magnitudes(sums))
        through_hub = (sums @ self.by_hub).astype(by_kw.dtype)
        for zone in np.unique(zones).tolist():
            own = turns[turns[:, zone] >= 0, zone]
            others, resources = through_hub[: len(own)] - self.by_hub[own], self.resources[zone]
            own_kw = by_kw[: len(own)].take(resources, axis=1)
            own_kw -= others @ self.hub_by_kw[:, resources]
            own_kvar = by_kvar[: len(own)].take(self.inverters[zone], axis=1)
            own_kvar -= others @ self.hub_by_kvar[:, self.inverters[zone]]
            yield zone, own, own_kw, own_kvar
