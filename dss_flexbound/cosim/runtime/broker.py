"""The launcher's hold on a HELICS broker: one of its own, or one that somebody else started."""

import re
import secrets
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import helics as h

from dss_flexbound.core.errors import FederateError, InputError

_LOOPBACK, _HELICS_PORT = "127.0.0.1", 23404
# Below the ports that operating systems hand out to outgoing connections.
_FIRST_PORTS = range(10_000, 32_000, 100)
_ATTEMPTS = 20
_ADDRESS = re.compile(r"(?:tcp://)?(?:(?P<host>(?!\d+$)[\w.-]+)(?::|$)|:?)(?P<port>\d{1,5})?")
_KEY = re.compile(r"\w[\w.+/=@-]*")
_DELIVERY_S = 0.2

# The bindings warn of every answer that is not JSON, such as that of a closed connection.
warnings.filterwarnings("ignore", "This function will return a JSON object")


@dataclass(frozen=True)
class Broker:
    address: str
    key: str | None
    """Keeps the federates of other runs out."""
    ask: Callable[[str, str], Any]
    """Put a HELICS query to a target. It blocks for as long as the target is silent."""
    halted: threading.Event = field(default_factory=threading.Event)
    """Set once a federate has passed a failure on. An outside broker may be gone by then."""


@dataclass(frozen=True)
class BrokerSettings:
    """Where a federation meets. Without an address, at a private broker on loopback."""

    address: str | None = None
    key: str | None = None
    outside: bool = False
    """Whether somebody else runs the broker."""
    guests: int = 0
    """Federates beyond the study's, for which a broker of our own waits too."""

    def __post_init__(self) -> None:
        _split(self.address)
        if self.key and not _KEY.fullmatch(self.key):
            raise InputError("A broker key must be one word of letters, digits and . + / = @ _ -")

    def open(self, federates: int, limit_s: float) -> AbstractContextManager[Broker]:
        if self.outside:
            return _outside_broker(self.address, self.key, limit_s)
        return private_broker(federates + self.guests, self.address, self.key)


@contextmanager
def private_broker(
    federates: int, address: str | None = None, key: str | None = None
) -> Iterator[Broker]:
    """Run a broker for so many federates, and stop it whatever becomes of them."""
    if address:
        host, port = _split(address)
        ports = [port]
    else:
        host, key = _LOOPBACK, key or secrets.token_hex(8)
        ports = secrets.SystemRandom().sample(_FIRST_PORTS, _ATTEMPTS)
    handle, port = _start(federates, host, ports, key)
    reachable = _LOOPBACK if host == "0.0.0.0" else host
    with _ending(handle, h.helicsBrokerGlobalError, h.helicsBrokerDisconnect):
        yield Broker(f"tcp://{reachable}:{port}", key, _asker(h.helicsQueryBrokerExecute, handle))


@contextmanager
def _outside_broker(address: str | None, key: str | None, limit_s: float) -> Iterator[Broker]:
    """Attend through a core without federates, which the broker does not count."""
    host, port = _split(address)
    _await_listener(host, port, limit_s)
    address = f"tcp://{host}:{port}"
    arguments = f"--observer --broker_address={address} --timeout=3s --loglevel=no_print"
    arguments += f" --brokerkey={key}" if key else ""
    cores: list[h.HelicsCore] = []

    def core() -> h.HelicsCore:
        # Not before it is needed: while such a core is connected, a federation cannot begin.
        if not cores:
            name = f"flexbound-{secrets.token_hex(8)}"
            cores.append(h.helicsCreateCore("zmq", name, arguments))
            h.helicsCoreConnect(cores[0])
        return cores[0]

    def halt(_: None, code: int, message: bytes) -> None:
        if not broker.halted.is_set():
            h.helicsCoreGlobalError(core(), code, message)

    def leave(_: None) -> None:
        for each in cores:
            h.helicsCoreDisconnect(each)

    ask = _asker(lambda query, _: h.helicsQueryCoreExecute(query, core()), None)
    broker = Broker(address, key, ask)
    with _ending(None, halt, leave):
        yield broker


@contextmanager
def _ending(handle: Any, halt: Callable[..., None], leave: Callable[..., None]) -> Iterator[None]:
    """Tell everybody why a run broke off: they would else wait for ever."""
    try:
        yield
    except BaseException as error:
        with suppress(h.HelicsException):
            halt(handle, 1, (str(error) or "Another part of the run was interrupted.").encode())
            time.sleep(_DELIVERY_S)
        raise
    finally:
        with suppress(h.HelicsException):
            leave(handle)


def _asker(execute: Callable[..., Any], handle: Any) -> Callable[[str, str], Any]:
    def ask(target: str, question: str) -> Any:
        with suppress(h.HelicsException):
            return execute(h.helicsCreateQuery(target, question), handle)

    return ask


def _split(address: str | None) -> tuple[str, int]:
    match = _ADDRESS.fullmatch((address or "").strip())
    if not match or not 0 < (port := int(match["port"] or _HELICS_PORT)) < 65_000:
        raise InputError(
            f"{address!r} is no broker address. Give HOST:PORT or PORT, with a port below 65000."
        )
    return match["host"] or _LOOPBACK, port


def _await_listener(host: str, port: int, limit_s: float) -> None:
    """Launchers and their broker may be started in any order."""
    deadline = time.monotonic() + limit_s
    while True:
        try:
            return socket.create_connection((host, port), timeout=min(limit_s, 5)).close()
        except (OSError, UnicodeError) as error:
            if time.monotonic() > deadline or isinstance(error, socket.gaierror | UnicodeError):
                raise FederateError(
                    f"No broker answers at {host}:{port}: {error}. "
                    "Check the address, and start the broker within the study's join_limit_s."
                ) from None
            time.sleep(0.1)


def _start(
    federates: int, host: str, ports: list[int], key: str | None
) -> tuple[h.HelicsBroker, int]:
    for port in ports:
        # The broker takes two ports, and each federate's core some above those.
        if not _are_free(host, range(port, port + 10 + 2 * federates)):
            continue
        # No --global_time: it hangs federates that iterate or wait for the current time's values.
        arguments = (
            f"--federates={federates} --local_interface=tcp://{socket.gethostbyname(host)} "
            f"--port={port} --portstart={port + 10} --loglevel=no_print"
        )
        arguments += f" --brokerkey={key}" if key else ""
        with suppress(h.HelicsException):
            handle = h.helicsCreateBroker("zmq", f"flexbound-{secrets.token_hex(8)}", arguments)
            if h.helicsBrokerIsConnected(handle):
                return handle, port
    raise FederateError(
        f"The HELICS broker cannot listen on {host} at port {ports[-1]} and the "
        f"{9 + 2 * federates} above it. Give --listen an address of this machine with free ports."
    )


def _are_free(host: str, ports: range) -> bool:
    with ExitStack() as stack:
        try:
            for port in ports:
                # As for HELICS, a port on which the last run's connections linger is free.
                stack.enter_context(socket.create_server((host, port)))
        except (OSError, OverflowError, TypeError):
            return False
    return True
