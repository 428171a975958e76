"""Generators. They are part of the network, and no resources."""

from collections.abc import Callable

from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.devices.dependence import Dependence, source_dependence
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.syntax import Settings


class Generators(DeviceGroup):
    kind = "Generator"

    @classmethod
    def dependence(
        cls, engine: Engine, name: str, model: int, band_pu: tuple[float, float], single_delta: bool
    ) -> tuple[Dependence, bool]:
        dependence = source_dependence(
            band_pu, impedance=model == 2, limit_current=model == 7, single_delta=single_delta
        )
        return dependence, model in (1, 2)

    @classmethod
    def left_out(cls, engine: Engine, options: Options) -> list[str]:
        return list(engine.elements(cls.kind))

    @classmethod
    def tolerates_wrong_kv(cls, takes_part: bool) -> bool:
        return False

    @classmethod
    def exporter(cls, engine: Engine) -> Callable[[str], Settings]:
        return lambda _: {}
