"""Joining a federation: a role's HELICS config, filled in for one federate of a study."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import helics as h

from dss_flexbound.core.errors import FederateError, FlexboundError
from dss_flexbound.cosim.keys import ENDPOINT_LABELS, SIDES, Config, address, fill, units_of
from dss_flexbound.cosim.link import Federate, HaltedError, Link
from dss_flexbound.cosim.study import Study


@contextmanager
def join(study: Study, federate: Federate, config: Config) -> Iterator[Link]:
    """Join the federation. An error inside ends it for all, who would else run on stale data."""
    templates = {
        entry["info"]: study.keys.get(entry["info"], entry["key"])
        for side in SIDES
        for entry in config[side]
        if study.uses(entry["info"])
    }
    units = units_of(config, study.units)
    filled = _with_conventions(_expand(config, templates, study, federate), study, units)
    try:
        handle = h.helicsCreateCombinationFederateFromConfig(json.dumps(filled, ensure_ascii=False))
    except h.HelicsException as error:
        raise FederateError(
            f"Cannot join the broker at {federate.broker or 'its default address'} as {federate}: "
            f"{error}. Check that it runs, that its key matches and that the HELICS keys differ."
        ) from None
    link = Link(handle, templates, study, federate.name, units)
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
        if federate.role in ("iso", "transmission") or federate.name in (feeder.name, aggregator)
    ]
    expanded: Config = config | {"name": federate.name}
    for side in SIDES:
        entries = {
            fill(templates[entry["info"]], feeder, aggregator): entry
            for entry in config[side]
            if entry["info"] in templates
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


def _with_conventions(config: Config, study: Study, units: dict[str, str]) -> Config:
    """A filled-in config, with the units that `Link` sends in, and its endpoints."""
    config, endpoints = dict(config), list(config.get("endpoints", ()))
    for side in ("publications", "inputs"):
        entries = []
        for entry in config[side]:
            label = entry["info"]
            if study.endpoints and label in ENDPOINT_LABELS:
                name = entry.get("key") or address(entry["target"], config["name"])
                endpoints.append({"name": name, "global": True})
            elif label in units:
                # An input has none: HELICS would convert a double, but no phasor and no pu.
                entry = {key: each for key, each in entry.items() if key not in ("unit", "units")}
                entries.append(entry | {"unit": units[label]} if side == "publications" else entry)
            else:
                entries.append(entry)
        config[side] = entries
    return config | {"endpoints": endpoints}
