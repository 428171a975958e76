"""One federate's connection to HELICS: its keys by label, and time by interval and phase."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

import helics as h

from dss_flexbound.core.errors import FederateError, FlexboundError, InputError
from dss_flexbound.cosim.keys import ROLES, SIDES, Config, Role, fill
from dss_flexbound.cosim.messages import Award, Message
from dss_flexbound.cosim.study import Study

M = TypeVar("M", bound=Message)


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
        return "the ISO" if self.role == "iso" else f"{self.role} '{self.name}'"


def federates_of(study: Study) -> list[Federate]:
    return [Federate(role, name) for role in ROLES for name in study.names(role)]


class Link:
    """Sends and receives by the labels of the config, for a feeder and maybe an aggregator."""

    def __init__(self, handle: Any, templates: dict[str, str], interval_s: int) -> None:
        self._handle = handle
        self._templates = templates
        self._interval_s = interval_s
        self.interval: int | None = None

    def advance(self, interval: int, phase: Phase) -> None:
        self.interval = interval
        h.helicsFederateRequestTime(self._handle, interval * self._interval_s + phase)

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


@contextmanager
def join(study: Study, federate: Federate, config: Config) -> Iterator[Link]:
    """Join the federation. An error inside ends it for all, who would else run on stale data."""
    templates = {
        entry["info"]: study.keys.get(entry["info"], entry["key"])
        for side in SIDES
        for entry in config[side]
    }
    try:
        text = json.dumps(_expand(config, templates, study, federate), ensure_ascii=False)
        handle = h.helicsCreateValueFederateFromConfig(text)
    except h.HelicsException as error:
        raise FederateError(
            f"Cannot join the broker at {federate.broker or 'its default address'} as {federate}: "
            f"{error}. Check that it runs, that its key matches and that the HELICS keys differ."
        ) from None
    link = Link(handle, templates, study.interval_s)
    try:
        h.helicsFederateEnterExecutingMode(handle)
        yield link
    except h.HelicsException as error:
        raise HaltedError(f"HELICS stopped {federate}: {error}") from None
    except BaseException as error:
        when = "" if link.interval is None else f", interval {link.interval}"
        message = f"In {federate}{when}: {error}"
        with suppress(h.HelicsException):
            h.helicsFederateGlobalError(handle, 1, message)
        if isinstance(error, FlexboundError):
            raise type(error)(message) from None
        raise
    finally:
        with suppress(h.HelicsException):
            h.helicsFederateDisconnect(handle)


def _expand(config: Config, templates: dict[str, str], study: Study, federate: Federate) -> Config:
    """Repeat each entry for the feeders and aggregators that this federate deals with."""
    pairs = [
        (feeder.name, aggregator)
        for feeder in study.feeders
        for aggregator in ["", *(each.name for each in study.aggregators_on(feeder.name))]
        if federate.role == "iso" or federate.name in (feeder.name, aggregator)
    ]
    expanded: Config = config | {"name": federate.name}
    for side in SIDES:
        entries = {
            fill(templates[entry["info"]], feeder, aggregator): entry
            for entry in config[side]
            for feeder, aggregator in pairs
            if aggregator or "{aggregator}" not in templates[entry["info"]]
        }
        expanded[side] = [entry | {"key": key} for key, entry in entries.items()]
    # HELICS honours `connection_optional` only on an input whose source is given as `target`.
    expanded["inputs"] = expanded.pop("subscriptions")
    for entry in expanded["inputs"]:
        entry["target"] = entry.pop("key")
    if federate.broker:
        expanded["broker_address"] = federate.broker
    if federate.broker_key:
        expanded["broker_key"] = federate.broker_key
    return expanded
