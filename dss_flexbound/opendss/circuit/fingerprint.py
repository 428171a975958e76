"""All that an `Inventory` is derived from, in a form that is quick to read and to compare.

It holds values, not counts of edits, so no way of editing or rebuilding a circuit gets past it.
Powers are not in it, nor are the taps of regulators or the voltage of a source.
"""

from dss_flexbound.opendss.controls.positions import regulated_transformers
from dss_flexbound.opendss.engines.engine import Engine

_DEVICE = ("kv", "vminpu", "vmaxpu", "conn", "model")
_INVERTER = (*_DEVICE, "limitcurrent", "balanced")
_WINDINGS = ("kvs", "kvas", "conns", "normhkva", "emerghkva")
_DEVICES = {
    "Load": (*_DEVICE, "vlowpu", "cvrwatts", "cvrvars", "cvrcurve", "zipv"),
    "PVSystem": _INVERTER,
    "Storage": _INVERTER,
    "Generator": _DEVICE,
} | dict.fromkeys(("IndMach012", "VCCS", "UPFC", "VSConverter"), ())
_BRANCHES = {
    "Vsource": ("basekv",),
    "Line": ("normamps", "emergamps"),
    "Transformer": _WINDINGS,
    "AutoTrans": _WINDINGS,
    "Reactor": (),
    "Capacitor": (),
}


def fingerprint(engine: Engine) -> list[object] | None:
    """Call this once Y is built. None if the engine cannot give one faster than a new read."""
    return engine.fingerprint(_DEVICES, _BRANCHES, regulated_transformers(engine))
