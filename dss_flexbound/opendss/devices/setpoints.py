"""What is written to each inverter for its setpoint. The plant and the exports share this."""

import numpy as np

from dss_flexbound.core.arrays import Floats
from dss_flexbound.core.model.resources import Inverters
from dss_flexbound.core.modes import MODES
from dss_flexbound.opendss.syntax import Settings


def inverter_settings(inverters: Inverters, setpoints: Floats) -> list[Settings]:
    """Each inverter's `pf` or `kvar`, or nothing for one that is left as the model has it.

    The two are not interchangeable: OpenDSS applies the element's limits to each in its own way.
    """
    fixed = np.nan if inverters.fixed_setpoints is None else inverters.fixed_setpoints
    is_left = inverters.keeps_setting & np.isclose(setpoints, fixed, rtol=1e-9, atol=1e-12)
    return [
        {} if left else {**MODES[mode].opendss_settings(setpoint)}
        for mode, setpoint, left in zip(inverters.modes, setpoints.tolist(), is_left, strict=True)
    ]
