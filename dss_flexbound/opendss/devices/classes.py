"""The classes of device, in the order of the resources. Those with inverters must come first."""

from dss_flexbound.opendss.devices.generator import Generators
from dss_flexbound.opendss.devices.group import DeviceGroup
from dss_flexbound.opendss.devices.load import Loads
from dss_flexbound.opendss.devices.pv import PVSystems
from dss_flexbound.opendss.devices.storage import Storages

CLASSES: dict[str, type[DeviceGroup]] = {
    each.kind: each for each in (PVSystems, Storages, Generators, Loads)
}


def class_of(name: str) -> type[DeviceGroup]:
    return CLASSES[name.partition(".")[0]]
