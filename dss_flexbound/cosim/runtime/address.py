"""Where a broker listens, and by which of HELICS's core types."""

import re

from dss_flexbound.core.errors import InputError

LOOPBACK = "127.0.0.1"
DEFAULT_PORTS = {"zmq": 23404, "zmq_ss": 23414, "tcp": 24160, "tcp_ss": 33133}
"""HELICS's own, for each core type that a run can use."""

_ADDRESS = re.compile(r"(?:tcp://)?(?:(?P<host>(?!\d+$)[\w.-]+)(?::|$)|:?)(?P<port>\d{1,5})?")


def split_address(address: str | None) -> tuple[str, int | None]:
    match = _ADDRESS.fullmatch((address or "").strip())
    if not match or (match["port"] and not 0 < int(match["port"]) < 65_000):
        raise InputError(
            f"{address!r} is no broker address. Give HOST:PORT or PORT, with a port below 65000."
        )
    return match["host"] or LOOPBACK, int(match["port"]) if match["port"] else None


def core_type_named(name: str) -> str:
    """HELICS ignores case and underscores, and has other names for zmq."""
    known = {each.replace("_", ""): each for each in DEFAULT_PORTS}
    known |= {"default": "zmq", "zeromq": "zmq", "zeromqss": "zmq_ss", "zmq2": "zmq_ss"}
    if core_type := known.get(name.lower().replace("_", "")):
        return core_type
    raise InputError(
        f"The core type {name!r} cannot be used, because federates find and watch their broker "
        f"through a TCP port. Use one of {', '.join(DEFAULT_PORTS)}."
    )
