"""Find the federate that holds a run up. HELICS itself would wait for it for ever."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

from dss_flexbound.core.errors import FederateError
from dss_flexbound.cosim.link import federates_of
from dss_flexbound.cosim.runtime.broker import Broker
from dss_flexbound.cosim.study import Study

POLL_S = 0.25
_SILENCE_S = 7.0
"""HELICS answers from a thread of its own, so a federate that is only busy is never silent."""
_PROMPT_S = 2.0
"""Federates that leave within this time are not worth a message."""


class Watchdog:
    """One thread asks, and may get stuck doing so; another one calls `check`."""

    def __init__(self, study: Study, broker: Broker, children: Collection[str]) -> None:
        self._study, self._broker, self._children = study, broker, children
        self._titles = {federate.name: str(federate) for federate in federates_of(study)}
        self._stop = threading.Event()
        self._joined: list[str] = []
        self._surveyed = False
        self._interval: int | None = None
        self._busy: list[str] = []
        self._asked: str | None = None
        self._clock_s = self._interval_began_s = self._asked_at_s = 0.0
        self._checked_at = time.monotonic()

    @contextmanager
    def running(self) -> Iterator[None]:
        threading.Thread(target=self._survey, daemon=True).start()
        try:
            yield
        finally:
            self._stop.set()

    def begin(self) -> None:
        """Note that everybody has joined."""
        self._note_interval(0)

    def check(self) -> None:
        """Raise if somebody is overdue."""
        self._tick()
        asked, limit_s = self._asked, self._study.interval_limit_s
        silent_s = self._clock_s - self._asked_at_s
        if asked and asked not in self._children and silent_s > _SILENCE_S:
            raise FederateError(
                f"The run stopped because {self._list([asked])} no longer answers. "
                "Check whether it was killed or lost its connection."
            )
        if self._interval is None:
            if self._surveyed:
                raise FederateError(self._absence())
        elif limit_s and self._clock_s - self._interval_began_s > limit_s + 2 * POLL_S:
            # On a busy computer, anybody may take a moment to answer.
            patience_s = limit_s / 2 if self._busy else POLL_S
            late = [asked] if asked and silent_s > patience_s else self._busy
            raise FederateError(
                f"The run stopped because {self._list(late)} held interval {self._interval} up "
                f"for more than {limit_s:g} s. If that is no fault, raise interval_limit_s."
            )

    def see_off(self, say: Callable[[str], None]) -> None:
        """Keep the broker up until the others have left: they may lack the last interval yet."""
        self._stop.set()
        began_s, limit_s = self._clock_s, self._study.join_limit_s

        def all_leave_within(wait_s: float) -> bool:
            while not self._broker.await_end(POLL_S):
                self._tick()
                if self._clock_s - began_s >= wait_s:
                    return False
            return True

        if all_leave_within(min(_PROMPT_S, limit_s)):
            return
        say(f"The study is done. Waiting up to {limit_s:g} s for {self._stayers()} to leave.")
        if not all_leave_within(limit_s):
            say(
                f"Closed the broker, though {self._stayers()} had not left. The results are "
                "complete. Let every federate disconnect when it is done, or raise join_limit_s."
            )

    def _stayers(self) -> str:
        # A question to a broker that is just closing may never be answered.
        answers: list[Any] = []
        asking = threading.Thread(
            target=lambda: answers.append(self._broker.ask("root", "current_state")), daemon=True
        )
        asking.start()
        asking.join(_PROMPT_S)
        match answers:
            case [{"federates": federates}]:
                there = [each for each in federates if each["state"] != "disconnected"]
                return self._list([each["attributes"]["name"] for each in there])
        return self._list([])

    def _tick(self) -> None:
        # Time that this process spent suspended is nobody's fault.
        now = time.monotonic()
        self._clock_s += min(now - self._checked_at, 4 * POLL_S)
        self._checked_at = now

    def _absence(self) -> str:
        absent = [name for name in self._titles if name not in self._joined]
        who = self._list(absent) if absent else "a federate that the study does not list"
        return (
            f"The run stopped because {who} did not join within {self._study.join_limit_s:g} s "
            f"(joined: {', '.join(self._joined) or 'nobody'}). Check the address, the key and "
            "the number of federates that the broker expects, or raise join_limit_s."
        )

    def _list(self, names: list[str]) -> str:
        titles = {"root": "the broker"} | self._titles
        return " and ".join(titles.get(name, f"federate '{name}'") for name in names) or "HELICS"

    def _survey(self) -> None:
        while self._interval is None and self._clock_s <= self._study.join_limit_s:
            if self._stop.wait(POLL_S):
                return
        # A short run ends before it is worth asking.
        if self._interval is not None and self._stop.wait(POLL_S):
            return
        names = self._ask("root", "federates")
        self._joined = names if isinstance(names, list) else []
        self._surveyed = True
        # Children that die are noticed without asking.
        timed = self._study.interval_limit_s is not None
        watched = [name for name in self._joined if timed or name not in self._children]
        while watched and not self._stop.wait(POLL_S):
            busy = []
            for name in watched:
                match self._ask(name, "current_time"):
                    case {"granted_time": granted, "requested_time": requested} if (
                        granted < self._study.intervals * self._study.interval_s
                    ):
                        self._note_interval(int(granted // self._study.interval_s))
                        busy += [name] if requested <= granted else []
            self._busy = busy

    def _note_interval(self, interval: int) -> None:
        if self._interval is None or interval > self._interval:
            self._interval_began_s = self._clock_s
            self._interval = interval

    def _ask(self, target: str, question: str) -> Any:
        self._asked_at_s = self._clock_s
        self._asked = target
        answer = self._broker.ask(target, question)
        self._asked = None
        return answer
