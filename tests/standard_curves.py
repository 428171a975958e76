"""The standards' curves, written out for the oracles. It uses none of the product."""

import math

import numpy as np

_IEEE_WATT = ((1.06, 1), (1.1, 0))
STANDARDS = {
    "ieee1547a": (((0.9, 0.25), (1, 0), (1.1, -0.25)), _IEEE_WATT),
    "ieee1547b": (((0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44)), _IEEE_WATT),
    "as4777a": (
        tuple((v / 230, q) for v, q in ((207, 0.44), (220, 0), (240, 0), (258, -0.6))),
        ((253 / 230, 1), (260 / 230, 0.2)),
    ),
}


def standard_powers(mode, reference_pu, v_pu, asked_kw, kva, rated_volts, options, rated_kw=None):
    """The kW and kvar of one inverter, at a voltage in pu of its rating."""
    var, watt = STANDARDS[mode]
    if mode == "as4777a" and rated_volts < 440:
        v_pu *= rated_volts / (230 if rated_volts < 260 else 230 * math.sqrt(3))
    q_kvar = kva * np.interp(v_pu + 1 - reference_pu, *np.transpose(options.volt_var_points or var))
    by_default = options.volt_watt == "standard" and mode == "as4777a"
    if options.volt_watt_points or options.volt_watt == "on" or by_default:
        most = np.interp(v_pu, *np.transpose(options.volt_watt_points or watt))
        base_kw = kva if mode == "as4777a" or rated_kw is None else min(rated_kw, kva)
        asked_kw = min(asked_kw, base_kw * most)
    return min(asked_kw, math.sqrt(kva**2 - q_kvar**2)), q_kvar
