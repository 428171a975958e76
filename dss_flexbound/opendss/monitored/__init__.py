"""The monitored quantities. A new one is a file here, and its reader in the list below."""

from dss_flexbound.opendss.monitored.current import Currents
from dss_flexbound.opendss.monitored.deadband import Deadbands
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.monitored.voltage import Voltages

READERS: tuple[type[Reader], ...] = (Voltages, Deadbands, Currents)
