"""An aggregator that needs only HELICS. It offers its devices at one price, and splits evenly.

    python standalone_aggregator.py NAME FEEDER PREFIX INTERVALS [BROKER [KEY [CORE_TYPE]]]

It owns the resources whose names start with PREFIX, such as `Load.`. In the study, give the
aggregator of that name the same resources, and `external = true`.
"""

import json
import sys
from typing import Any

import helics as h

INTERVAL_S = 900
BIDS_AT_S, DISPATCH_AT_S = 2, 4
PRICE_PER_MWH = 25.0


def make_bid(published: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Claim as much of the range as these devices' share of all the published room."""
    everyone = [
        {
            "resource": each["name"],
            "up_kw": each["p_max_kw"] - each["p_kw"],
            "down_kw": each["p_kw"] - each["p_min_kw"],
            "price_per_mwh": PRICE_PER_MWH,
        }
        for each in published["resources"]
    ]
    offers = [offer for offer in everyone if offer["resource"].startswith(prefix)]
    bid = {"interval": published["interval"], "offers": offers}
    for way, side in (("up", "plus"), ("down", "minus")):
        share = published[f"dp_{side}_kw"] / (sum(each[f"{way}_kw"] for each in everyone) or 1.0)
        bid[f"part_{way}_kw"] = abs(share) * sum(offer[f"{way}_kw"] for offer in offers)
    return bid


def split(award_kw: float, bid: dict[str, Any]) -> dict[str, float]:
    room = {
        each["resource"]: each["up_kw" if award_kw > 0 else "down_kw"] for each in bid["offers"]
    }
    return {name: award_kw * kw / (sum(room.values()) or 1.0) for name, kw in room.items()}


def main(
    name: str,
    feeder: str,
    prefix: str,
    intervals: str,
    broker: str = "",
    key: str = "",
    core_type: str = "zmq",
) -> None:
    config = {"name": name, "core_type": core_type, "period": 1, "uninterruptible": True}
    config |= {k: v for k, v in (("broker_address", broker), ("broker_key", key)) if v}
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    ranges = federate.register_subscription(f"{feeder}/range")
    awards = federate.register_subscription(f"iso/{feeder}/award")
    bids = federate.register_global_publication(f"{name}/{feeder}/bid", "string")
    dispatches = federate.register_global_publication(f"{name}/{feeder}/dispatch", "string")
    federate.enter_executing_mode()
    try:
        for interval in range(int(intervals)):
            federate.request_time(interval * INTERVAL_S + BIDS_AT_S)
            bid = make_bid(json.loads(ranges.string), prefix)
            bids.publish(json.dumps(bid))

            federate.request_time(interval * INTERVAL_S + DISPATCH_AT_S)
            # An old value persists, so an award counts only if it is new.
            award_kw = json.loads(awards.string)["dp_kw"].get(name, 0) if awards.is_updated() else 0
            dispatches.publish(json.dumps({"interval": interval, "dp_kw": split(award_kw, bid)}))
    except Exception as error:
        # Otherwise the others would go on with stale data.
        h.helicsFederateGlobalError(federate, 1, f"{name} failed: {error!r}")
        raise
    finally:
        h.helicsFederateDisconnect(federate)


if __name__ == "__main__":
    main(*sys.argv[1:])
