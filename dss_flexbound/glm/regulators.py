"""Step voltage regulators and their controls."""

import math

from dss_flexbound.glm.buses import live_phases
from dss_flexbound.glm.lines import open_conductors
from dss_flexbound.glm.model import Object, Unconvertible
from dss_flexbound.glm.script import Script, Value

_IMPEDANCE_PERCENT, _KVA_PER_PHASE = 1e-3, 10_000
"""GridLAB-D's regulators are ideal; OpenDSS needs some impedance."""
_CONTROLS = ("MANUAL", "OUTPUT_VOLTAGE", "LINE_DROP_COMP", "REMOTE_NODE")


def add_regulator(script: Script, regulator: Object) -> None:
    """One transformer for each phase, or one for a bank whose phases move together."""
    config = regulator.target("configuration", "regulator_configuration")
    if config.text("connect_type", "WYE_WYE") not in ("WYE_WYE", "1"):
        raise Unconvertible("only WYE_WYE regulators are converted")
    phases = live_phases(regulator)
    control = config.choice("Control", *_CONTROLS, default="MANUAL")
    level = config.choice("control_level", "INDIVIDUAL", "BANK", default="INDIVIDUAL")
    for unit in [phases] if level == "BANK" and control != "MANUAL" else list(phases):
        settings = _transformer(script, regulator, config, unit)
        name = script.new("Transformer", f"{regulator.name}_{unit}", settings)
        script.lines += [f"Open Transformer.{name} 1 {n}" for n in open_conductors(regulator, unit)]
        if control != "MANUAL":
            settings = _control(script, regulator, config, unit)
            script.new("RegControl", name, {"transformer": name} | settings)


def _tapped_winding(config: Object) -> int:
    """With n steps of size s, type A gives the ratio 1 + ns, and type B 1/(1 − ns)."""
    return 2 if config.choice("Type", "A", "B", default="B") == "A" else 1


def _transformer(script: Script, regulator: Object, config: Object, unit: str) -> dict[str, Value]:
    start, end = script.bus(regulator, "from"), script.bus(regulator, "to")
    up, down = config.positive("raise_taps"), config.real("lower_taps")
    winding = _tapped_winding(config)
    step = config.positive("regulation") / up * (1 if winding == 2 else -1)
    position = regulator.real(f"tap_{unit[0]}", default=config.real(f"tap_pos_{unit[0]}"))
    lowest, highest = sorted((1 + up * step, 1 - down * step))
    if lowest <= 0:
        raise config.error("regulation", "is too large. Give a share, such as 0.1")
    kv = start.base_volts / 1e3 * (1 if len(unit) == 1 else math.sqrt(3))
    return {
        "phases": len(unit),
        "windings": 2,
        "buses": [start.at(unit), end.at(unit)],
        "kVs": [kv, kv],
        "kVAs": [_KVA_PER_PHASE * len(unit)] * 2,
        "XHL": _IMPEDANCE_PERCENT,
        "%LoadLoss": _IMPEDANCE_PERCENT,
        "wdg": winding,
        "MinTap": lowest,
        "MaxTap": highest,
        "NumTaps": round(up + down),
        "tap": min(max(1 + position * step, lowest), highest),
    }


def _control(script: Script, regulator: Object, config: Object, unit: str) -> dict[str, Value]:
    sensed = next((phase for phase in config.phases("PT_phase", "") if phase in unit), unit[0])
    control = config.text("Control").upper()
    compensated = control == "LINE_DROP_COMP"
    settings: dict[str, Value] = {
        "winding": 2,
        "TapWinding": _tapped_winding(config),
        "PTphase": unit.index(sensed) + 1,
        "PTratio": config.positive("power_transducer_ratio") if compensated else 1,
        "vreg": config.positive("band_center", "V"),
        "band": config.positive("band_width", "V"),
        "delay": script.wait_s(config),
        "TapDelay": config.real("time_delay", "s"),
        "MaxTapChange": 1,
    }
    if compensated:
        settings["CTprim"] = config.positive("current_transducer_ratio")
        settings["R"] = config.real(f"compensator_r_setting_{sensed}", "V")
        settings["X"] = config.real(f"compensator_x_setting_{sensed}", "V")
    elif control == "REMOTE_NODE":
        settings["bus"] = script.bus(regulator, "sense_node").at(unit)
    return settings
