"""One federate's connection to HELICS: its keys by label, and time by interval and phase."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import helics as h

from dss_flexbound.core.errors import FederateError, InputError
from dss_flexbound.cosim.keys import ENDPOINT_LABELS, ROLES, Role, address, fill
from dss_flexbound.cosim.messages import Exchange, Message
from dss_flexbound.cosim.study import ISO_NAME, Study
from dss_flexbound.cosim.units import SIZES, unit_named
from dss_flexbound.cosim.values import Reading, numbers_of, text_of, unit_of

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

    def __init__(
        self, handle: Any, templates: dict[str, str], study: Study, name: str, units: dict[str, str]
    ) -> None:
        self._handle, self._templates, self._study = handle, templates, study
        self._name, self._units, self._interval_s = name, units, study.interval_s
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
        """A range is given in kW and a load in VA, whichever unit they go out in."""
        key = fill(self._templates[label], feeder, aggregator)
        value = value.model_dump_json() if isinstance(value, Message) else value
        if self._is_message(label):
            endpoint = h.helicsFederateGetEndpoint(self._handle, key)
            for receiver in self._receivers(label, feeder):
                h.helicsEndpointSendBytesTo(endpoint, str(value).encode(), address(key, receiver))
            return
        if label in SIZES and isinstance(value, float | complex):
            value /= SIZES[label][self._units[label]]
        publication = h.helicsFederateGetPublication(self._handle, key)
        match value:
            case str():
                h.helicsPublicationPublishString(publication, value)
            case complex():
                h.helicsPublicationPublishComplex(publication, value.real, value.imag)
            case list():
                h.helicsPublicationPublishVector(publication, value)
            case _:
                h.helicsPublicationPublishDouble(publication, value)

    def reading(self, label: str, feeder: str) -> Reading | None:
        """By the type and the unit of its publication. Without a unit there, ours counts."""
        if (news := self._news(label, feeder, "")) is None:
            return None
        key = fill(self._templates[label], feeder, "")
        with _blaming(key):
            return Reading(key, numbers_of(news), self._unit_of(label, news))

    def load_va(self, label: str, feeder: str) -> complex | None:
        if (news := self._news(label, feeder, "")) is None:
            return None
        with _blaming(fill(self._templates[label], feeder, "")):
            return complex(h.helicsInputGetComplex(news)) * SIZES[label][self._unit_of(label, news)]

    def phasor(self, label: str, feeder: str) -> complex | None:
        news = self._news(label, feeder, "")
        return None if news is None else complex(h.helicsInputGetComplex(news))

    def texts(self, label: str, feeder: str, aggregator: str = "") -> list[str]:
        """What has come since the last call: every message, or a publication's newest value."""
        if self._is_message(label):
            name = address(fill(self._templates[label], feeder, aggregator), self._name)
            endpoint = h.helicsFederateGetEndpoint(self._handle, name)
            count = h.helicsEndpointPendingMessageCount(endpoint)
            messages = (h.helicsEndpointGetMessage(endpoint) for _ in range(count))
            return [h.helicsMessageGetBytes(each).decode(errors="replace") for each in messages]
        news = self._news(label, feeder, aggregator)
        return [] if news is None else [text_of(news)]

    def accept(
        self, kind: type[M], label: str, feeder: str, aggregator: str = ""
    ) -> tuple[M | None, list[str]]:
        """This interval's newest good message, and the faults: missing, malformed or late."""
        texts, key = self.texts(label, feeder, aggregator), self._templates[label]
        accepted, faults = None, [] if texts else ["missing"]
        for text in texts:
            try:
                message = kind.parse(json.loads(text), "its content is wrong")
                if message.interval == self.interval and not message.plausible:
                    raise ValueError("its figures are out of all proportion")
            except (ValueError, RecursionError, InputError) as error:
                self.log(f"Cannot read {fill(key, feeder, aggregator)}: {error}")
                faults.append("malformed")
                continue
            if message.interval == self.interval:
                accepted = message
            else:
                faults.append("late")
        return accepted, list(dict.fromkeys(faults))

    def has_sender(self, label: str, feeder: str) -> bool:
        """Whether any federate may send it."""
        if self._is_message(label):
            return True
        subscription = self._input(label, feeder, "")
        return h.helicsInputGetOption(subscription, h.HELICS_HANDLE_OPTION_CONNECTIONS) > 0

    def message(self, kind: type[M], label: str, feeder: str, aggregator: str = "") -> M | None:
        """This interval's message, if it came. One that cannot be read ends the run."""
        if not (texts := self.texts(label, feeder, aggregator)):
            return None
        with _blaming(fill(self._templates[label], feeder, aggregator)):
            message = kind.parse(json.loads(texts[-1]), "its content is wrong")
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

    def log(self, text: str) -> None:
        print(f"Interval {self.interval}: {text}", file=sys.stderr)

    def _news(self, label: str, feeder: str, aggregator: str) -> Any:
        """The input, unless it is stale: old values persist, and an unset one reads −1e49."""
        subscription = self._input(label, feeder, aggregator)
        return subscription if h.helicsInputIsUpdated(subscription) else None

    def _input(self, label: str, feeder: str, aggregator: str) -> Any:
        key = fill(self._templates[label], feeder, aggregator)
        return h.helicsFederateGetInputByTarget(self._handle, key)

    def _unit_of(self, label: str, news: Any) -> str:
        return unit_named(label, unit_of(news) or self._units[label])

    def _is_message(self, label: str) -> bool:
        return self._study.endpoints and label in ENDPOINT_LABELS

    def _receivers(self, label: str, feeder: str) -> list[str]:
        if label == "award":
            return [feeder, *(each.name for each in self._study.aggregators_on(feeder))]
        return [ISO_NAME if label == "bid" else feeder]


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError, InputError) as error:
        raise FederateError(f"Cannot read {key}: {error}. Check its publisher.") from None
