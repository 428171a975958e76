"""What a user's HELICS config says about the broker and about time, in any of HELICS's spellings.

The launcher needs the broker too, to watch the federation and to pass a failure on.
"""

import re
from collections.abc import Iterator
from typing import Any

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.keys import Config, Role
from dss_flexbound.cosim.link import Phase
from dss_flexbound.cosim.runtime.address import core_type_named, split_address
from dss_flexbound.cosim.runtime.broker import BrokerSettings

# HELICS ignores case and underscores in the name of a setting.
_MEANINGS = {
    "coretype": "core type",
    "core": "core type",
    "broker": "address",
    "brokeraddress": "address",
    "broker.host": "address",
    "brokerport": "port",
    "broker.port": "port",
    "brokerkey": "key",
    "broker.key": "key",
}
_INIT_STRINGS = ("coreinitstring", "coreinit")
_ARGUMENT = re.compile(r"""--(\w+)(?:=|\s+(?!-))["']?([^\s"']+)["']?""")
_TIME = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)\s*")
_UNITS_S = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "min": 60, "minute": 60, "h": 3600, "hr": 3600}
_UNITS_S |= {"": 1, "s": 1, "sec": 1, "second": 1, "hour": 3600}
_PHASES = {"aggregator": (Phase.BIDS, Phase.DISPATCH), "iso": (Phase.AWARDS,)}
"""The roles that can do with a coarser clock than one that stops at every second."""

_Setting = tuple[str, str]
"""Its name as the user wrote it, and its value."""


def split_config(
    config: Config, address: str | None, key: str | None, core_type: str | None
) -> tuple[BrokerSettings, Config]:
    """The broker that a config names unless the arguments do, and the rest of the config."""
    found: dict[str, _Setting] = {}

    def take(name: str, value: object) -> bool:
        """Note a setting that concerns the broker, and say whether it does."""
        plain, text = _plain(name), str(value)
        if plain not in _MEANINGS or _is_a_name(plain, text):
            return False
        if value not in (None, ""):
            meaning = _MEANINGS[plain]
            text = core_type_named(text) if meaning == "core type" and not core_type else text
            if (first := found.setdefault(meaning, (name, text)))[1] != text:
                raise _contradiction(meaning, first, (name, text))
        return True

    rest, arguments = {}, []
    for name, value in _settings(config):
        if _plain(name) in _INIT_STRINGS:
            arguments.append(_ARGUMENT.sub(lambda m: "" if take(*m.groups()) else m[0], str(value)))
        elif take(name, value):
            continue
        elif _plain(name) in ("broker", "broker.name"):
            arguments.append(f"--brokername={value}")
        elif _plain(name).startswith("broker."):
            raise InputError(f"Leave {name} out of the HELICS config: `federate` starts no broker.")
        else:
            rest[name] = value
    values = {meaning: value for meaning, (_, value) in found.items()}
    settings = BrokerSettings(
        _address(address, found),
        key or values.get("key"),
        outside=True,
        core_type=core_type or values.get("core type", "zmq"),
    )
    return settings, rest | {"core_init_string": " ".join(arguments)}


def timed_config(config: Config, role: Role, interval_s: int, coupled: bool = False) -> Config:
    """Refuse a clock with which HELICS would grant other times than the role asks for."""
    given = {_plain(name): name for name in config}
    phases = _PHASES.get(role, tuple(Phase))
    times_s = [start + phase for start in (0, interval_s) for phase in phases]
    least_step_s = min(
        after - before for before, after in zip([0, *times_s], times_s, strict=False)
    )

    def seconds(plain: str) -> float:
        return _seconds(given[plain], config[given[plain]]) if plain in given else 0.0

    def refusal(*plains: str) -> InputError:
        named = " and ".join(f"{given[p]} = {config[given[p]]}" for p in plains if p in given)
        return InputError(
            f"With {named} in its HELICS config, the {role} cannot act at exactly second "
            f"{', '.join(str(int(phase)) for phase in phases)} of each interval of {interval_s} s. "
            f"Time it as federates/{role}.json does."
        )

    period_s, offset_s = seconds("period"), seconds("offset")
    steps = [(time_s - offset_s) / period_s for time_s in times_s] if period_s > 0 else []
    if offset_s > times_s[0] or any(abs(step - round(step)) > 1e-6 for step in steps):
        raise refusal("period", "offset")
    if seconds("timedelta") > least_step_s:
        raise refusal("timedelta")
    if seconds("inputdelay") + seconds("outputdelay") >= 1:
        raise refusal("inputdelay", "outputdelay")
    for plain in ("timedelta", "inputdelay", "outputdelay"):
        if coupled and role in ("grid", "transmission") and seconds(plain):
            raise InputError(
                f"Leave {given[plain]} out of the HELICS config: with [transmission], the {role} "
                "iterates at the boundary in steps of a millisecond."
            )
    if "uninterruptible" not in given:
        return config | {"uninterruptible": True}
    if not config[given["uninterruptible"]]:
        raise refusal("uninterruptible")
    return config


def _plain(name: str) -> str:
    return name.lower().replace("_", "")


def _settings(config: Config) -> Iterator[tuple[str, Any]]:
    has_port = any(_plain(name) == "brokerport" for name in config)
    for name, value in config.items():
        if name == "broker" and isinstance(value, dict):
            yield from ((f"broker.{part}", each) for part, each in value.items())
        else:
            # Beside a broker's port, `port` is the federate's own.
            yield ("local_port" if has_port else "broker_port") if name == "port" else name, value


def _is_a_name(plain: str, value: str) -> bool:
    """`broker` and `core` may also hold the name of one."""
    if plain == "core":
        return not re.fullmatch(r"(zmq|zeromq|tcp)(ss)?|udp|ipc|mpi|inproc|test", _plain(value))
    return plain == "broker" and not re.search(r"[.:]|^localhost$|^$", value)


def _address(given: str | None, found: dict[str, _Setting]) -> str:
    """A port in the config completes an address that has none."""
    host, port = split_address(given or found.get("address", ("", ""))[1])
    if "port" in found and not (given and port):
        name, text = found["port"]
        if not text.isdecimal():
            raise InputError(f"In the HELICS config, {name} must be a whole number, not {text}.")
        if port and port != int(text):
            raise _contradiction("port", found["address"], found["port"])
        return f"{host}:{text}"
    return f"{host}:{port}" if port else host


def _contradiction(meaning: str, *settings: _Setting) -> InputError:
    both = " and ".join(f"{name} = {value}" for name, value in settings)
    return InputError(f"The HELICS config gives the broker's {meaning} twice: {both}. Keep one.")


def _seconds(name: str, value: object) -> float:
    """A number of seconds, a text such as "500 ms", or a table with a value and its unit."""
    if isinstance(value, dict):
        value = f"{value.get('value')} {value.get('unit', value.get('units', ''))}"
    if match := _TIME.fullmatch(str(value).lower()):
        number, unit = match.groups()
        try:
            return float(number) * _UNITS_S[unit if unit in _UNITS_S else unit.removesuffix("s")]
        except (ValueError, KeyError):
            pass
    raise InputError(f'In the HELICS config, {name} must be a time, such as 1 or "500 ms".')
