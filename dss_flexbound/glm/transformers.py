"""Transformers, with GridLAB-D's reading of their ratings."""

import math

from dss_flexbound.glm.buses import live_phases
from dss_flexbound.glm.lines import open_conductors
from dss_flexbound.glm.model import Object, Unconvertible
from dss_flexbound.glm.script import Script, Value

_CENTRE_TAPPED = "SINGLE_PHASE_CENTER_TAPPED"
_CONNECTIONS = ("WYE_WYE", "DELTA_DELTA", "DELTA_GWYE", "SINGLE_PHASE", _CENTRE_TAPPED)


def voltage_ratio(transformer: Object) -> float:
    """Secondary over primary."""
    config = transformer.target("configuration", "transformer_configuration")
    return config.positive("secondary_voltage", "V") / config.positive("primary_voltage", "V")


def add_transformer(script: Script, transformer: Object) -> None:
    config = transformer.target("configuration", "transformer_configuration")
    connection = _connection(config)
    build = _centre_tapped if connection == _CENTRE_TAPPED else _two_windings
    name = script.new("Transformer", transformer.name, build(script, transformer, config))
    opened = open_conductors(transformer, live_phases(transformer))
    script.lines += [f"Open Transformer.{name} 1 {n}" for n in opened]


def _connection(config: Object) -> str:
    numbered = {str(number): name for number, name in enumerate(_CONNECTIONS, start=1)}
    given = config.text("connect_type")
    return numbered.get(given) or config.choice("connect_type", *_CONNECTIONS)


def _two_windings(script: Script, transformer: Object, config: Object) -> dict[str, Value]:
    """GridLAB-D puts z·V²/S ohms in each phase, with the whole bank's V and S, on any phases."""
    phases, connection = live_phases(transformer), _connection(config)
    delta = [connection.startswith("DELTA"), connection == "DELTA_DELTA"]
    if any(delta) and len(phases) < 3:
        raise Unconvertible("a delta winding needs three phases")
    kv = [config.positive(f"{side}_voltage", "V") / 1e3 for side in ("primary", "secondary")]
    kva = sum(config.real(f"power{phase}_rating", "kVA") for phase in "ABC")
    kva = config.positive("power_rating", "kVA", kva) * len(phases) / 3
    z = _series_pu(config)
    settings: dict[str, Value] = {
        "phases": len(phases),
        "windings": 2,
        "buses": [script.bus(transformer, end).at(phases) for end in ("from", "to")],
        "conns": ["delta" if is_delta else "wye" for is_delta in delta],
        "kVs": [value / math.sqrt(3) if len(phases) == 1 else value for value in kv],
        "kVAs": [kva, kva],
        "%Rs": [50 * z.real] * 2,
        "XHL": 100 * z.imag,
    }
    # GridLAB-D's Newton-Raphson solver leaves out the core of these transformers.
    if (
        connection in ("WYE_WYE", "SINGLE_PHASE")
        and script.powerflow.text("solver_method", "FBS") == "FBS"
    ):
        settings |= _core(config)
    return settings


def _centre_tapped(script: Script, transformer: Object, config: Object) -> dict[str, Value]:
    phase = live_phases(transformer)
    if len(phase) > 1:
        raise Unconvertible("a centre-tapped transformer needs a single phase")
    kva = config.real(f"power{phase}_rating", "kVA") or config.positive("power_rating", "kVA")
    if kva < 0:
        raise config.error(f"power{phase}_rating", "is negative. Give a number above 0")
    z = _series_pu(config)
    if first := config.phasor("impedance1"):
        primary, second = z, config.phasor("impedance2", default=first)
    else:  # Interlaced windings.
        primary = complex(0.5 * z.real, 0.8 * z.imag)
        first = second = complex(z.real, 0.4 * z.imag)
    high, low = script.bus(transformer, "from"), script.bus(transformer, "to")
    leg_kv = config.positive("secondary_voltage", "V") / 1e3
    return {
        "phases": 1,
        "windings": 3,
        "buses": [high.at(phase), low.at("1N"), low.at("N2")],
        "kVs": [config.positive("primary_voltage", "V") / 1e3, leg_kv, leg_kv],
        "kVAs": [kva] * 3,
        "%Rs": [100 * winding.real for winding in (primary, first, second)],
        "XHL": 100 * (primary + first).imag,
        "XHT": 100 * (primary + second).imag,
        "XLT": 100 * (first + second).imag,
        **_core(config),
    }


def _series_pu(config: Object) -> complex:
    z = config.phasor(
        "impedance", default=complex(config.real("resistance"), config.real("reactance"))
    )
    if not z and (loss := config.real("full_load_loss")):
        z = loss * complex(1, config.real("reactance_resistance_ratio", default=4.5))
    if not z or min(z.real, z.imag) < 0:
        raise config.error("impedance", "cannot be used. Give a positive resistance and reactance")
    # OpenDSS replaces a reactance of zero by its default.
    return complex(z.real, z.imag or 1e-6 * z.real)


def _core(config: Object) -> dict[str, Value]:
    """The parts of `shunt_impedance` are in parallel."""
    parts = complex(config.real("shunt_resistance"), config.real("shunt_reactance"))
    z = config.phasor("shunt_impedance", default=parts)
    if not z and (loss := config.real("no_load_loss")):
        z = complex(1, config.real("reactance_resistance_ratio", default=4.5)) / loss
    return {"%NoLoadLoss": 100 / z.real if z.real else 0, "%Imag": 100 / z.imag if z.imag else 0}
