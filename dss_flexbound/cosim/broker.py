"""A private HELICS broker on loopback, on ports that no other run uses."""

import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

import helics as h

from dss_flexbound.core.errors import FederateError

_LOOPBACK = "127.0.0.1"
# Below the ports that operating systems hand out to outgoing connections.
_FIRST_PORTS = range(10_000, 32_000, 100)
_ATTEMPTS = 20


@dataclass(frozen=True)
class Broker:
    address: str
    key: str
    """Keeps the federates of other runs out."""


@contextmanager
def private_broker(federates: int) -> Iterator[Broker]:
    """Run a broker for so many federates, and stop it whatever becomes of them."""
    key = secrets.token_hex(8)
    handle, port = _start(federates, key)
    try:
        yield Broker(f"tcp://{_LOOPBACK}:{port}", key)
    except BaseException:
        with suppress(h.HelicsException):
            h.helicsBrokerGlobalError(handle, 1, b"the launcher ended the run")
        raise
    finally:
        with suppress(h.HelicsException):
            h.helicsBrokerDisconnect(handle)


def _start(federates: int, key: str) -> tuple[h.HelicsBroker, int]:
    for _ in range(_ATTEMPTS):
        port = secrets.choice(_FIRST_PORTS)
        # The broker takes two ports, and each federate's core some above those.
        if not _are_free(range(port, port + 10 + 2 * federates)):
            continue
        # Without a global clock, waiting federates burn CPU on time messages to each other.
        arguments = (
            f"--federates={federates} --local_interface=tcp://{_LOOPBACK} --port={port} "
            f"--portstart={port + 10} --brokerkey={key} --global_time --loglevel=no_print"
        )
        with suppress(h.HelicsException):
            handle = h.helicsCreateBroker("zmq", f"flexbound-{port}-{key}", arguments)
            if h.helicsBrokerIsConnected(handle):
                return handle, port
    raise FederateError(
        f"The HELICS broker found no free ports on {_LOOPBACK} between {_FIRST_PORTS.start} and "
        f"{_FIRST_PORTS.stop}. Check that programs may listen on the loopback interface."
    )


def _are_free(ports: range) -> bool:
    with ExitStack() as stack:
        try:
            for port in ports:
                stack.enter_context(socket.socket()).bind((_LOOPBACK, port))
        except OSError:
            return False
    return True
