"""The Dask cluster that hands out a sweep's calls: the user's, or one on this computer."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeVar
from uuid import uuid4

from dss_flexbound.core.errors import FlexboundError, InputError
from dss_flexbound.sweep.worker import Failure, call_apart, dismiss

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_CONNECT_S, _LOCAL_CONNECT_S = 10, 120
_BYTES_PER_WORKER = 1_000_000_000
_LOOPBACK = "127.0.0.1"


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            "A sweep runs on Dask, which is not installed. "
            "Install it with `pip install 'dss-flexbound[dask]'`."
        ) from None


class Cluster:
    def __init__(self, client: "Client") -> None:
        self._client = client
        self._address = client.scheduler.address
        self._team = uuid4().hex

    def run(
        self, function: Callable[..., T], calls: Sequence[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T | Failure]]:
        """Hand the calls out in their order, and yield the number and answer of each as it ends."""
        from distributed import KilledWorker, as_completed

        numbers = {
            self._client.submit(
                call_apart, self._team, function, *arguments, pure=False, priority=-number
            ): number
            for number, arguments in enumerate(calls)
        }
        for future in as_completed(numbers, loop=self._client.loop):
            try:
                answer = future.result()
            except CancelledError:
                raise FlexboundError(
                    f"The scheduler at {self._address} went away, or cancelled the work. "
                    "Start the sweep again once it is back."
                ) from None
            except KilledWorker as error:
                deaths = error.allowed_failures + 1
                answer = Failure("worker", f"{deaths} Dask workers died while they held this case.")
            except Exception as error:
                answer = Failure(
                    "worker", f"Dask could not run it. {type(error).__name__}: {error}"
                )
            yield numbers.pop(future), answer

    def dismiss(self) -> None:
        with suppress(Exception):  # A cluster that is out of reach ends idle processes itself.
            if self._client.status == "running":
                self._client.run(dismiss, self._team, on_error="ignore", callback_timeout=5)


@contextmanager
def open_cluster(
    scheduler: str | None, workers: int | None, most: int, say: Callable[[str], None]
) -> Iterator[Cluster]:
    """Join `scheduler`, or start local workers: no more than `most`, by default one per core."""
    with ExitStack() as stack:
        # Dask logs what the sweep reports in its own words, and with tracebacks.
        log = logging.getLogger("distributed")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL + 1)
        if scheduler is None:
            client = _start(min(workers or _room_for_workers(), most), stack)
        else:
            client = stack.enter_context(_join(scheduler))
            _check_workers(client, say)
        cluster = Cluster(client)
        stack.callback(cluster.dismiss)
        yield cluster


def _room_for_workers() -> int:
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return max(1, min(CPU_COUNT, MEMORY_LIMIT // _BYTES_PER_WORKER))


def _start(workers: int, stack: ExitStack) -> "Client":
    """Dask's own workers only wait for the processes of `call_apart`, so they live in this one."""
    import dask
    from distributed import LocalCluster

    settings: dict[str, Any] = {
        "distributed.scheduler.worker-saturation": 1.0,  # No case waits behind a long one.
        "distributed.scheduler.worker-ttl": None,  # A computer may sleep.
        "distributed.scheduler.http.routes": [],
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
        "temporary-directory": stack.enter_context(tempfile.TemporaryDirectory()),
    }
    stack.enter_context(dask.config.set(settings))
    local = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=None,
        silence_logs=False,
    )
    stack.enter_context(local)
    for server in (local.scheduler, *local.workers.values()):
        server.loop.add_callback(server.http_server.stop)  # Dask opens it even without a dashboard.
    return stack.enter_context(_connect(local, _LOCAL_CONNECT_S))


def _connect(to: Any, patience_s: float) -> "Client":
    from distributed import Client

    class TidyClient(Client):
        def start(self, **keywords: Any) -> None:
            try:
                # Dask's own limit leaves out the greeting, which another service never sends.
                super().start(**keywords, callback_timeout=1.5 * patience_s)
            except BaseException:
                self.close()  # Left half open, it would hold up Python's exit.
                raise

    return TidyClient(to, timeout=patience_s, set_as_default=False)


def _join(address: str) -> "Client":
    try:
        return _connect(address, _CONNECT_S)
    except Exception as error:  # Dask's errors for a bad address have nothing in common.
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {str(error).rstrip('.')}. Give the "
            "address that `dask scheduler` prints, such as tcp://127.0.0.1:8786, or leave out "
            "--scheduler to run on this computer."
        ) from None


def _check_workers(client: "Client", say: Callable[[str], None]) -> None:
    own = version("dss-flexbound")
    found = client.run(version, "dss-flexbound", on_error="return")
    if not found:
        say("The scheduler has no workers yet. The sweep waits for them.")
    if unfit := [address for address, theirs in found.items() if theirs != own]:
        raise InputError(
            f"The workers at {', '.join(unfit[:5])} lack dss-flexbound {own}. "
            "Install it on the scheduler and on every worker."
        )
