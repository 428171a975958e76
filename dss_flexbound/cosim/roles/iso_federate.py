"""The ISO federate: what it reads and sends, and when."""

import json
from pathlib import Path
from typing import TypeVar

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.market.copper_plate import Book, decide_awards
from dss_flexbound.cosim.messages import LARGEST, Award, Bid, Range
from dss_flexbound.cosim.study import Study

M = TypeVar("M", Range, Bid)


def play_iso(link: Link, study: Study, out: Path | None) -> None:
    """Clear each interval with the messages that can be used, and flag the others."""
    case = study.read_case()
    ledger = None
    if case:  # Only a nodal market needs SciPy.
        from dss_flexbound.cosim.market.nodal import clear_nodal, generation_of
        from dss_flexbound.cosim.results.ledger import Ledger

        ledger = Ledger(out, study, case) if out else None
    baseline_kw = dict.fromkeys(study.names("grid"), 0.0)
    for interval in range(study.intervals):
        link.advance(interval, Phase.AWARDS)
        flags: list[str] = []
        books = _read_books(link, study, flags)
        if case is None:
            awards = decide_awards(study, interval, books)
        else:
            baseline_kw |= _read_baselines_kw(link, study, flags)
            clearing = clear_nodal(study, case, interval, books, baseline_kw)
            awards = clearing.awards
            if study.transmission:
                link.send("generation", generation_of(interval, clearing.optimum), "")
            if ledger:
                ledger.add(clearing, flags)
        if flags:
            link.log(f"Cleared despite {' '.join(flags)}")
        nothing = Award(interval=interval, total_kw=0.0, dp_kw={})
        for feeder in study.names("grid"):
            link.send("award", awards.get(feeder, nothing), feeder)


def _read_books(link: Link, study: Study, flags: list[str]) -> dict[str, Book]:
    """A feeder without a range has no book: nothing is known to be secure on it."""
    books = {}
    for feeder in study.names("grid"):
        if published := _read(link, Range, flags, feeder):
            bids = {
                sender.name: bid
                for sender in study.aggregators_on(feeder)
                if (bid := _read(link, Bid, flags, feeder, sender.name))
            }
            books[feeder] = Book(published, bids)
    return books


def _read(link: Link, kind: type[M], flags: list[str], feeder: str, sender: str = "") -> M | None:
    label = kind.__name__.lower()
    fault = "missing"
    if (text := link.text(label, feeder, sender)) is not None:
        fault = "malformed"
        try:
            message = kind.parse(json.loads(text), f"The {label} of {sender or feeder}")
        except (ValueError, RecursionError, InputError) as error:
            link.log(f"Cannot read a {label} on {feeder}: {error}")
        else:
            if message.interval != link.interval:
                fault = "late"
            elif message.plausible:
                return message
    flags.append(f"{fault}_{label}:{sender}/{feeder}" if sender else f"{fault}_{label}:{feeder}")
    return None


def _read_baselines_kw(link: Link, study: Study, flags: list[str]) -> dict[str, float]:
    """Of the feeders that sent one; the others keep their last."""
    baseline_kw = {}
    for feeder in study.names("grid"):
        load_va = link.phasor("baseline_load", feeder)
        if load_va is not None and abs(load_va.real) <= LARGEST * 1e3:
            baseline_kw[feeder] = load_va.real / 1e3
        else:
            flags.append(f"{'missing' if load_va is None else 'malformed'}_baseline:{feeder}")
    return baseline_kw
