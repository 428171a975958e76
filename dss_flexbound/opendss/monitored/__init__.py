"""The monitored quantities. A new one is a file here, and its reader in the list below."""

from dss_flexbound.core.model.delivery import DELIVERY
from dss_flexbound.core.model.monitored import Quantity
from dss_flexbound.opendss.monitored.boundary import BoundaryKvar
from dss_flexbound.opendss.monitored.current import Currents
from dss_flexbound.opendss.monitored.deadband import Deadbands
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.monitored.unbalance import Unbalance
from dss_flexbound.opendss.monitored.voltage import Voltages

READERS: tuple[type[Reader], ...] = (Voltages, Deadbands, Currents, Unbalance, BoundaryKvar)
QUANTITIES = tuple(quantity for reader in READERS for quantity in reader.quantities)
QUANTITIES += (DELIVERY,)  # Its rows come from the inverters' curves, and not from a reader.


def quantity_of(limit: str) -> Quantity:
    """The quantity that has this limit. One from a later release gets plain words."""
    known = (quantity for quantity in QUANTITIES if limit in quantity.limits)
    return next(known, Quantity(limit, (limit, limit)))
