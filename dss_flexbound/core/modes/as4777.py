"""The curves of AS/NZS 4777.2:2020 for the region Australia A, which it gives in volts."""

import math

from dss_flexbound.core.modes.standard import StandardMode

_V = 230.0


class AustraliaA(StandardMode):
    name = "as4777a"
    holds = "those of AS/NZS 4777.2 Australia A"
    colour = "#e69f00"
    volt_var = ((207 / _V, 0.44), (220 / _V, 0.0), (240 / _V, 0.0), (258 / _V, -0.60))
    volt_watt = ((253 / _V, 1.0), (260 / _V, 0.2))
    has_volt_watt = True
    # It names no reference voltage, but a range for each corner. Moved together, the third
    # meets its lowest value, 230 V, and the fourth its highest, 265 V.
    reference_pu = (1 - 10 / _V, 1 + 7 / _V)

    def nominal_volts(self, rated_volts: float) -> float:
        """Also for an inverter rated 240 or 415 V. One at another level keeps its own rating."""
        near = (volts for volts in (_V, _V * math.sqrt(3)) if abs(rated_volts / volts - 1) < 0.09)
        return next(near, rated_volts)
