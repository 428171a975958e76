"""What is read of a circuit once, and serves every hold."""

from itertools import chain, groupby
from typing import Any

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.curves import OwnCurves
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Kind
from dss_flexbound.opendss.controls.inverter import own_curves
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.coverage.usage import read_usage
from dss_flexbound.opendss.devices.classes import CLASSES, class_of
from dss_flexbound.opendss.devices.element import read_devices
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.monitored import READERS
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.notes import note

NO_RESOURCE = (
    "The feeder has no resource to move. Add an enabled Load or PVSystem on an energised bus."
)
_DEAD = "Not resources, because a phase is dead"
_SAME_STATE = 0.1
"""Which voltages are watched also depends on their sizes, if only at thresholds far from normal.
A live circuit is read anew once a node has moved by this share of its bus's highest voltage."""


class Inventory:
    """What is known of a circuit for as long as its structure stays and the same nodes are live."""

    def __init__(
        self, engine: Engine, node_names: list[str], live: Bools, left_out: list[str]
    ) -> None:
        """`left_out` names the devices that the options keep as they are in the model."""
        self.versions, self.left_out = engine.versions(), left_out
        self.controls = Controls(engine)
        self.cache: dict[str, Any] = {}
        devices, unasked = read_devices(engine), set(left_out)
        asked = [device.name for device in devices if device.name not in unasked]
        self._engine, self._volts = engine, np.abs(engine.volts()[live])
        # Storage that takes no part has no note of its own to say that it is held.
        silent = [name for name in left_out if not class_of(name).left_out_note]
        self._doubtful = [name for name in (*asked, *silent) if class_of(name).unfit_note]
        self._unfit = unfit = self._find_unfit()
        self.layout = layout = Layout(node_names, live, devices, {*left_out, *unfit})
        self.names = [device.name for device in layout.resources]
        movable = set(self.names)
        self.unmovable = [name for name in asked if name not in movable]
        self._unasked_notes: list[str] = []
        for each in CLASSES.values():
            self._unasked_notes += _class_note(each, each.unfit_note, unfit, "held")
            self._unasked_notes += _class_note(each, each.left_out_note, left_out, "left_out")
        if not movable:
            dead = note(_DEAD, [name for name in self.unmovable if name not in unfit])
            raise InputError(" ".join([NO_RESOURCE, *dead, *self._unasked_notes]))
        self._approximated = [device.name for device in devices if not device.exact]
        self._read_usage()
        self.positions = {
            kind: {device.name: device.position for device in group}
            for kind, group in groupby(layout.resources, lambda device: device.kind)
        }
        """Of the resources, for each class that has any."""
        self._readers = [reader(engine, layout, self.controls) for reader in READERS]

    def still_holds(self, node_names: list[str], live: Bools, left_out: list[str]) -> bool:
        same = (self.left_out, self.layout.engine_names) == (left_out, node_names)
        return same and bool((self.layout.live == live).all())

    def renew(self, volts: Complexes) -> bool:
        """Read again what a user may have changed beside the structure; true if the rest holds."""
        self.controls.read()
        self.cache.clear()
        self._read_usage()
        bus, peak = self.layout.bus, np.zeros(len(self.layout.bus_names))
        np.maximum.at(peak, bus, self._volts)
        moved = np.abs(np.abs(volts[self.layout.live]) - self._volts) > _SAME_STATE * peak[bus]
        return not moved.any() and self._find_unfit() == self._unfit

    def own_curves(self) -> dict[str, OwnCurves | str]:
        """Of the PV systems under the model's inverter controls."""
        if "curves" not in self.cache:
            found = own_curves(self._engine, self.controls.inverter, self.layout.resources)
            self.cache["curves"] = found
        return dict(self.cache["curves"])

    def _read_usage(self) -> None:
        """Work out `inexact` and `notes`. The fingerprint does not have all that they rest on."""
        usage = read_usage(self._engine)
        self.inexact = (*self._approximated, *usage.lawless)
        self.notes = [
            *self._unasked_notes,
            *note("Approximated in the search, exact in the check", self._approximated),
            *usage.notes,
        ]

    def _find_unfit(self) -> list[str]:
        governed = zip(self._doubtful, self.controls.governs(self._doubtful), strict=True)
        return [n for n, flag in governed if class_of(n).is_unfit(self._engine, n, flag)]

    def monitored(self, network: Network, options: Options) -> tuple[Monitored, list[str]]:
        """What the options ask to keep within limits; and notes."""
        groups, notes = zip(*(each.read(network, options) for each in self._readers), strict=True)
        chosen = tuple(chain(*groups))
        return Monitored.at(network.volts, chosen, options), list(chain(*notes))


def _class_note(group: type[DeviceGroup], remark: str, names: list[str], kind: Kind) -> list[str]:
    return note(remark, [name for name in names if remark and class_of(name) is group], kind)
