"""The aggregator federate: what it reads and sends, and when."""

from random import Random

from dss_flexbound.cosim.link import Link, Phase
from dss_flexbound.cosim.messages import Range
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

        link.advance(interval, Phase.DISPATCH)
        for feeder, bid in bids.items():
            award = link.award(feeder)
            award_kw = award.dp_kw.get(spec.name, 0.0) if award else 0.0
            if function:
                text = strategy.dispatch_by(function, award_kw, bid, ranges[feeder])
                link.send("dispatch", text, feeder, spec.name)
                continue
            rng = Random(f"{study.seed}/{spec.name}/{feeder}/{interval}")
            dispatch = aggregator.split_award(spec.strategy, award_kw, bid, ranges[feeder], rng)
            link.send("dispatch", dispatch, feeder, spec.name)
