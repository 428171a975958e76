"""What the file of each monitored quantity provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.network.layout import Layout


class Reader(ABC):
    """Reads one kind of quantity. It lives as long as the circuit's wiring, and may keep it."""

    quantities: ClassVar[tuple[Quantity, ...]]

    def __init__(self, engine: Engine, layout: Layout, controls: Controls) -> None:
        self._engine, self._layout, self._controls = engine, layout, controls

    @abstractmethod
    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        """Its rows at this operating point, if the options ask for any; and notes for the user."""
