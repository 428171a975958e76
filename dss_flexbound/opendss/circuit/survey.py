"""What is read of a circuit once, and serves every hold."""

from functools import cached_property
from itertools import chain

import numpy as np

from dss_flexbound.core.arrays import Bools, Complexes
from dss_flexbound.core.errors import InputError
from dss_flexbound.core.model.monitored import Monitored
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.devices.element import approximated, read_devices
from dss_flexbound.opendss.devices.load import follow_kw_shapes
from dss_flexbound.opendss.devices.ratings import Ratings
from dss_flexbound.opendss.devices.storage import has_thresholds
from dss_flexbound.opendss.devices.terms import Terms
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.monitored import READERS
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.notes import note

NO_RESOURCE = (
    "The feeder has no resource to move. Add an enabled Load or PVSystem on an energised bus."
)
_UNFIT = "Left as in the model, because of an inverter control, %CutIn, %CutOut or a %Pmin setting"


class Survey:
    """What is known of a circuit for as long as nobody edits it and the same nodes are live."""

    def __init__(
        self, engine: Engine, node_names: list[str], live: Bools, storage: list[str]
    ) -> None:
        """`storage` names the elements of that kind that are asked to take part."""
        self._engine, self.storage = engine, storage
        self.controls = Controls(engine)
        governed = dict(zip(storage, self.controls.governs(storage), strict=True))
        unfit = [name for name in storage if governed[name] or has_thresholds(engine, name)]
        devices = read_devices(engine)
        self.layout = layout = Layout(node_names, live, devices, set(storage) - set(unfit))
        if not layout.resource_count:
            raise InputError(NO_RESOURCE)
        self.names = tuple(device.name for device in layout.pv + layout.storage + layout.loads)
        self.ratings = Ratings.read(engine, layout.pv)
        self.kw_shaped = follow_kw_shapes(engine, layout.loads)
        self._readers = [reader(engine, layout, self.controls) for reader in READERS]
        movable = set(self.names)
        asked = [d.name for d in devices if d.kind in ("Load", "PVSystem") or d.name in storage]
        self._cut_off = [name for name in asked if name not in movable]
        cut_off = [name for name in self._cut_off if name not in unfit]
        self.notes = [
            *note("Not resources, because a phase is dead", cut_off),
            *note(_UNFIT, unfit),
            *note("Approximated in the search, exact in the check", approximated(engine, devices)),
        ]

    @cached_property
    def versions(self) -> dict[str, str]:
        return self._engine.versions()

    def monitored(self, network: Network, options: Options) -> tuple[Monitored, list[str]]:
        """What the options ask to keep within limits; and notes."""
        groups, notes = zip(*(each.read(network, options) for each in self._readers), strict=True)
        chosen = tuple(chain(*groups))
        return Monitored.at(network.volts, chosen, strict=options.strict), list(chain(*notes))

    def terms(self, options: Options, drawn_kva: Complexes) -> Terms:
        """`drawn_kva` is the nominal power of the loads."""
        injecting = {self.layout.loads[k].name for k in np.flatnonzero(drawn_kva.real < 0)}
        return Terms.of(options, self.names, self._cut_off, injecting)
