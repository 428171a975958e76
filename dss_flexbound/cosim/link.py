"""One federate's connection to HELICS: its keys by label, and time by interval and phase."""

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import helics as h

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.keys import ROLES, Role, fill
from dss_flexbound.cosim.messages import Award, Exchange, Message
from dss_flexbound.cosim.study import Study

M = TypeVar("M", bound=Message)
E = TypeVar("E", bound=Exchange)

_STEP_S = 1e-3
"""An iteration at the boundary takes two, so a second holds the most that a study may ask for."""
_PATIENCE = 3
"""Steps that an answer may take."""


class Phase(IntEnum):
    """Seconds into an interval. A value is visible only in a later phase than it was sent in."""

    LIMITS = 1
    BIDS = 2
    AWARDS = 3
    DISPATCH = 4
    RESULT = 5


class HaltedError(FederateError):
    """HELICS stopped this federate, most often because another one failed."""


@dataclass(frozen=True)
class Federate:
    """Which federate of a study to play, and at which broker."""

    role: Role
    name: str
    broker: str | None = None
    broker_key: str | None = None

    def __str__(self) -> str:
        titles = {"iso": "the ISO", "transmission": "the transmission federate"}
        return titles.get(self.role, f"{self.role} '{self.name}'")


def federates_of(study: Study) -> list[Federate]:
    return [Federate(role, name) for role in ROLES for name in study.names(role)]


class Link:
    """Sends and receives by the labels of the config, for a feeder and maybe an aggregator."""

    def __init__(self, handle: Any, templates: dict[str, str], interval_s: int) -> None:
        self._handle = handle
        self._templates = templates
        self._interval_s = interval_s
        self.interval: int | None = None

    def advance(self, interval: int, phase: Phase, later_s: int = 0) -> None:
        self.interval = interval
        h.helicsFederateRequestTime(self._handle, interval * self._interval_s + later_s + phase)

    def iterate(self) -> None:
        """Let the other side of the boundary see what was sent, within this phase's second.

        HELICS's own iteration at one time now and then lets a third federate run ahead of it.
        """
        h.helicsFederateSetTimeProperty(self._handle, h.HELICS_PROPERTY_TIME_PERIOD, _STEP_S)
        now = h.helicsFederateGetCurrentTime(self._handle)
        h.helicsFederateRequestTime(self._handle, round(now + _STEP_S, 3))

    def send(
        self,
        label: str,
        value: Message | str | float | complex | list[float],
        feeder: str,
        aggregator: str = "",
    ) -> None:
        key = fill(self._templates[label], feeder, aggregator)
        publication = h.helicsFederateGetPublication(self._handle, key)
        match value:
            case Message():
                h.helicsPublicationPublishString(publication, value.model_dump_json())
            case str():
                h.helicsPublicationPublishString(publication, value)
            case complex():
                h.helicsPublicationPublishComplex(publication, value.real, value.imag)
            case list():
                h.helicsPublicationPublishVector(publication, value)
            case _:
                h.helicsPublicationPublishDouble(publication, value)

    def number(self, label: str, feeder: str) -> float | None:
        news = self._news(label, feeder, "")
        return None if news is None else h.helicsInputGetDouble(news)

    def phasor(self, label: str, feeder: str) -> complex | None:
        news = self._news(label, feeder, "")
        return None if news is None else complex(h.helicsInputGetComplex(news))

    def text(self, label: str, feeder: str, aggregator: str = "") -> str | None:
        news = self._news(label, feeder, aggregator)
        try:
            return None if news is None else h.helicsInputGetString(news)
        except UnicodeDecodeError as error:
            return error.object.decode(errors="replace")

    def message(self, kind: type[M], label: str, feeder: str, aggregator: str = "") -> M | None:
        """This interval's message, if it came."""
        if (text := self.text(label, feeder, aggregator)) is None:
            return None
        key = fill(self._templates[label], feeder, aggregator)
        try:
            message = kind.parse(json.loads(text), "its content is wrong")
        except (ValueError, RecursionError, InputError) as error:
            raise FederateError(f"Cannot read {key}: {error}. Check its publisher.") from None
        return message if message.interval == self.interval else None

    def require(self, kind: type[M], label: str, feeder: str) -> M:
        if (message := self.message(kind, label, feeder)) is None:
            raise HaltedError(
                f"Nothing arrived on {fill(self._templates[label], feeder, '')}. "
                "Check that its publisher runs, with the same keys and number of intervals."
            )
        return message

    def await_step(self, kind: type[E], label: str, feeders: Sequence[str], step: int) -> list[E]:
        """Iterate until that step's message has come for each feeder."""
        found: dict[str, E] = {}
        for _ in range(_PATIENCE):
            self.iterate()
            for feeder in feeders:
                if (message := self.message(kind, label, feeder)) and message.step == step:
                    found[feeder] = message
            if len(found) == len(feeders):
                return [found[feeder] for feeder in feeders]
        late = next(feeder for feeder in feeders if feeder not in found)
        raise HaltedError(
            f"Nothing arrived on {fill(self._templates[label], late, '')} in step {step} at the "
            "boundary. Check that its publisher runs the same study."
        )

    def award(self, feeder: str) -> Award | None:
        """One that cannot be read counts as none, and without an award nothing moves."""
        try:
            return self.message(Award, "award", feeder)
        except FederateError as error:
            self.log(str(error))
            return None

    def log(self, text: str) -> None:
        print(f"Interval {self.interval}: {text}", file=sys.stderr)

    def _news(self, label: str, feeder: str, aggregator: str) -> Any:
        """The input, unless it is stale: old values persist, and an unset one reads −1e49."""
        key = fill(self._templates[label], feeder, aggregator)
        subscription = h.helicsFederateGetInputByTarget(self._handle, key)
        return subscription if h.helicsInputIsUpdated(subscription) else None
