"""The aggregator federate: what it reads and sends, and when."""

from random import Random

from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.messages import SLACK_KW, Award, Bid, Flags, Range
from dss_flexbound.cosim.roles import aggregator, strategy
from dss_flexbound.cosim.study import AggregatorSpec, Study


def play_aggregator(link: Link, study: Study, spec: AggregatorSpec) -> None:
    feeders = [each.name for each in study.feeders if spec in study.aggregators_on(each.name)]
    function = strategy.load_function(spec.function) if spec.function else None
    for interval in range(study.intervals):
        link.advance(interval, Phase.BIDS)
        ranges = {feeder: link.require(Range, "range", feeder) for feeder in feeders}
        if interval == 0:
            aggregator.check_portfolio(study, spec, ranges)
        bids = {name: aggregator.make_bid(study, spec, name, ranges[name]) for name in feeders}
        for feeder, bid in bids.items():
            link.send("bid", bid, feeder, spec.name)

        waiting = list(feeders)
        for later_s in study.flow_offsets_s():
            if waiting:
                link.advance(interval, Phase.DISPATCH, later_s)
            for feeder in tuple(waiting):
                award = _take_award(link, spec.name, feeder, bids[feeder], later_s)
                if award:
                    waiting.remove(feeder)
                elif later_s:
                    continue
                task = (
                    award.dp_kw.get(spec.name, 0.0) if award else 0.0,
                    bids[feeder],
                    ranges[feeder],
                )
                if function:
                    link.send("dispatch", strategy.dispatch_by(function, *task), feeder, spec.name)
                    continue
                rng = Random(f"{study.seed}/{spec.name}/{feeder}/{interval}")
                dispatch = aggregator.split_award(spec.strategy, *task, rng)
                link.send("dispatch", dispatch, feeder, spec.name)


def _take_award(link: Link, name: str, feeder: str, bid: Bid, later_s: int) -> Award | None:
    """The award, if a good one has come. The grid is told of all that is wrong with it."""
    award, faults = link.accept(Award, "award", feeder)
    flags = [f"{fault}_award:{name}" for fault in faults if not (later_s and fault == "missing")]
    award_kw = award.dp_kw.get(name, 0.0) if award else 0.0
    if abs(award_kw) > bid.room_kw("up" if award_kw > 0 else "down") + SLACK_KW:
        flags.append(f"award_beyond_bid:{name}")
    if flags:
        link.log(f"On {feeder}: {' '.join(flags)}")
        link.send(
            "aggregator_flags", Flags(interval=bid.interval, flags=tuple(flags)), feeder, name
        )
    return award
