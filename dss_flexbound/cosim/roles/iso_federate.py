"""The ISO federate: what it reads and sends, and when."""

from pathlib import Path
from typing import TypeVar

from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.market.copper_plate import Book, decide_awards
from dss_flexbound.cosim.messages import LARGEST, Award, Bid, Flags, Range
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
    tables = None
    baseline_kw = dict.fromkeys(study.names("grid"), 0.0)
    for interval in range(study.intervals):
        link.advance(interval, Phase.AWARDS)
        flags: dict[str, list[str]] = {feeder: [] for feeder in study.names("grid")}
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
                ledger.add(clearing, [flag for each in flags.values() for flag in each])
        for feeder, found in flags.items():
            if found:
                link.log(f"Cleared despite {' '.join(found)}")
                link.send("iso_flags", Flags(interval=interval, flags=tuple(found)), feeder)
            if found and out:
                # Like the ledger, it brings SciPy with it.
                from dss_flexbound.cosim.results.folder import REJECTIONS, Tables

                tables = tables or Tables(out)
                row = interval, study.clock_s(interval), feeder, " ".join(found)
                tables.add({REJECTIONS: [row]})
        nothing = Award(interval=interval, total_kw=0.0, dp_kw={})
        for feeder in study.names("grid"):
            link.send("award", awards.get(feeder, nothing), feeder)


def _read_books(link: Link, study: Study, flags: dict[str, list[str]]) -> dict[str, Book]:
    """A feeder without a range has no book: nothing is known to be secure on it."""
    books = {}
    for feeder in study.names("grid"):
        if published := _read(link, Range, flags[feeder], feeder):
            bids = {
                sender.name: bid
                for sender in study.aggregators_on(feeder)
                if (bid := _read(link, Bid, flags[feeder], feeder, sender.name))
            }
            books[feeder] = Book(published, bids)
    return books


def _read(link: Link, kind: type[M], flags: list[str], feeder: str, sender: str = "") -> M | None:
    label = kind.__name__.lower()
    message, faults = link.accept(kind, label, feeder, sender)
    origin = f"{sender}/{feeder}" if sender else feeder
    flags += [f"{fault}_{label}:{origin}" for fault in faults]
    return message


def _read_baselines_kw(link: Link, study: Study, flags: dict[str, list[str]]) -> dict[str, float]:
    """Of the feeders that sent one; the others keep their last."""
    baseline_kw = {}
    for feeder in study.names("grid"):
        load_va = link.load_va("baseline_load", feeder)
        if load_va is not None and abs(load_va.real) <= LARGEST * 1e3:
            baseline_kw[feeder] = load_va.real / 1e3
        else:
            fault = "missing" if load_va is None else "malformed"
            flags[feeder].append(f"{fault}_baseline:{feeder}")
    return baseline_kw
