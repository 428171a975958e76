"""The launcher's hold on a HELICS broker: one of its own, or one that somebody else started."""

import os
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
from dss_flexbound.cosim.keys import Config
from dss_flexbound.cosim.runtime.address import DEFAULT_PORTS, LOOPBACK, split_address

# Below the ports that operating systems hand out to outgoing connections.
_FIRST_PORTS = range(10_000, 32_000, 100)
_ATTEMPTS = 20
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
    core_type: str
    await_end: Callable[[float], bool] = lambda _: True
    """Wait so many seconds for all federates to leave, and say whether the launcher may go."""
    halted: threading.Event = field(default_factory=threading.Event)
    """Set once a federate has passed a failure on. An outside broker may be gone by then."""

    def admit(self, config: Config) -> Config:
        """A federate's config, with a core that suits this broker."""
        arguments = _core_arguments(
            self.core_type, self.address, config.get("core_init_string", "")
        )
        return config | {"core_type": self.core_type, "core_init_string": arguments}


@dataclass(frozen=True)
class BrokerSettings:
    """Where a federation meets. Without an address, at a private broker on loopback."""

    address: str | None = None
    key: str | None = None
    outside: bool = False
    """Whether somebody else runs the broker."""
    guests: int = 0
    """Federates beyond the study's, for which a broker of our own waits too."""
    core_type: str = "zmq"

    def __post_init__(self) -> None:
        split_address(self.address)
        if self.key and not _KEY.fullmatch(self.key):
            raise InputError("A broker key must be one word of letters, digits and . + / = @ _ -")

    def open(
        self, federates: int, limit_s: float, in_step: bool = False
    ) -> AbstractContextManager[Broker]:
        """`in_step`: none of these federates iterates, or waits for the current time's values."""
        if self.outside:
            return _outside_broker(self.address, self.key, self.core_type, limit_s)
        global_time = in_step and not self.guests
        return private_broker(
            federates + self.guests, self.address, self.key, self.core_type, global_time
        )


@contextmanager
def private_broker(
    federates: int,
    address: str | None = None,
    key: str | None = None,
    core_type: str = "zmq",
    global_time: bool = False,
) -> Iterator[Broker]:
    """Run a broker for so many federates, and stop it whatever becomes of them.

    Without `global_time`, two federates that wait for a third exchange time messages without
    pause. With it, one that iterates or waits for the current time's values hangs.
    """
    if address:
        host, port = split_address(address)
        ports = [port or DEFAULT_PORTS[core_type]]
    else:
        host, key = LOOPBACK, key or secrets.token_hex(8)
        ports = secrets.SystemRandom().sample(_FIRST_PORTS, _ATTEMPTS)
    options = f"{_reuse(core_type)} --loglevel=no_print" + " --global_time" * global_time
    options += f" --brokerkey={key}" if key else ""
    handle, port = _start(federates, host, ports, core_type, options)
    reachable = LOOPBACK if host == "0.0.0.0" else host
    with _ending(handle, h.helicsBrokerGlobalError, h.helicsBrokerDisconnect):
        yield Broker(
            f"tcp://{reachable}:{port}",
            key,
            _asker(h.helicsQueryBrokerExecute, handle),
            core_type,
            lambda wait_s: h.helicsBrokerWaitForDisconnect(handle, round(1000 * wait_s)),
        )


@contextmanager
def _outside_broker(
    address: str | None, key: str | None, core_type: str, limit_s: float
) -> Iterator[Broker]:
    """Attend through a core without federates, which the broker does not count."""
    host, port = split_address(address)
    port = port or DEFAULT_PORTS[core_type]
    _await_listener(host, port, limit_s)
    address = f"tcp://{host}:{port}"
    arguments = f"--observer --broker_address={address} --timeout=3s --loglevel=no_print"
    arguments += f" --brokerkey={key}" if key else ""
    arguments = _core_arguments(core_type, address, arguments)
    cores: list[h.HelicsCore] = []

    def core() -> h.HelicsCore:
        # Not before it is needed: while such a core is connected, a federation cannot begin.
        if not cores:
            name = f"flexbound-{secrets.token_hex(8)}"
            cores.append(h.helicsCreateCore(core_type, name, arguments))
            h.helicsCoreConnect(cores[0])
        return cores[0]

    def halt(_: None, code: int, message: bytes) -> None:
        if not broker.halted.is_set():
            h.helicsCoreGlobalError(core(), code, message)

    def leave(_: None) -> None:
        for each in cores:
            h.helicsCoreDisconnect(each)

    ask = _asker(lambda query, _: h.helicsQueryCoreExecute(query, core()), None)
    broker = Broker(address, key, ask, core_type)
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


def _core_arguments(core_type: str, address: str, given: str) -> str:
    """A tcp core would listen on every interface, even for a broker on loopback."""
    if core_type != "tcp":
        return given
    local = re.match(r"tcp://(127\.|localhost:)", address)
    if local and not re.search(r"--(local_?interface|ipv[46]|all|external)\b", given, re.I):
        given += f" --local_interface={LOOPBACK}"
    return given if "--reuse" in given else f"{given} {_reuse(core_type)}"


def _reuse(core_type: str) -> str:
    """Take a port on which old connections linger. On Windows, this would take one in use."""
    return "--reuse_address" if core_type.startswith("tcp") and os.name == "posix" else ""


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
                    "Check the address and the core type, and start the broker within the study's "
                    "join_limit_s."
                ) from None
            time.sleep(0.1)


def _start(
    federates: int, host: str, ports: list[int], core_type: str, options: str
) -> tuple[h.HelicsBroker, int]:
    for port in ports:
        # The broker takes two ports, and each federate's core some above those.
        if not _are_free(host, range(port, port + 10 + 2 * federates)):
            continue
        arguments = (
            f"--federates={federates} --local_interface=tcp://{socket.gethostbyname(host)} "
            f"--port={port} --portstart={port + 10} {options}"
        )
        with suppress(h.HelicsException):
            handle = h.helicsCreateBroker(core_type, f"flexbound-{secrets.token_hex(8)}", arguments)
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
