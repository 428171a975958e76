"""The voltage across each device's own terminals, from plain OpenDSS and none of the product.

It knows nothing of buses, neutrals or voltage bases, so it cannot share a mistake about them.
"""

import math

import numpy as np
from oracle import Oracle

KINDS = ("load", "pvsystem", "storage", "generator")


def terminal_voltages_pu(dss):
    """By device and phase, over the device's own rating. `dss` is a solved opendssdirect."""
    found = {}
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if name.partition(".")[0].lower() not in KINDS or not dss.CktElement.Enabled():
            continue
        volts = np.array(dss.CktElement.Voltages()).view(complex)
        phases, rated = dss.CktElement.NumPhases(), 1e3 * float(dss.Properties.Value("kV"))
        if dss.Properties.Value("conn") == "delta":
            across = (volts - np.roll(volts, -1))[:phases]
        else:
            across = (volts[:phases] - volts[-1]) * (math.sqrt(3) if phases > 1 else 1)
        found |= {(name, k): abs(each) / rated for k, each in enumerate(across, start=1)}
    return found


class TerminalOracle(Oracle):
    """An `Oracle` that holds every device's terminals to the limits, in place of the nodes."""

    def _voltages_pu(self):
        found = terminal_voltages_pu(self._dss)
        self.nodes = list(found)
        return np.array(list(found.values()))

    def worst_corner(self):
        """The largest excess over every corner of the splits, up and down."""
        return max(self.excess(dp_kw) for sign in (+1, -1) for dp_kw in self.corners(sign))
