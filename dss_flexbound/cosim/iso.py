"""The ISO federate: what it reads and sends, and when."""

from pathlib import Path

from dss_flexbound.cosim import market
from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.messages import Bid, Range
from dss_flexbound.cosim.study import Study


def play_iso(link: Link, study: Study, out: Path | None) -> None:
    for interval in range(study.intervals):
        link.advance(interval, Phase.AWARDS)
        books = {}
        for feeder in (each.name for each in study.feeders):
            bids = {
                sender.name: bid
                for sender in study.aggregators_on(feeder)
                if (bid := link.message(Bid, "bid", feeder, sender.name))
            }
            books[feeder] = market.Book(link.require(Range, "range", feeder), bids)
        for feeder, award in market.decide_awards(study, interval, books).items():
            link.send("award", award, feeder)
