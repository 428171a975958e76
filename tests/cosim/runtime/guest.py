"""A guest that imports only HELICS. It prints each new load that it saw, with its time.

python guest.py CONFIG HABIT INTERVALS
"""

import json
import sys
import time

import helics as h

config, habit, intervals = sys.argv[1:]
federate = h.helicsCreateValueFederateFromConfig(config)
load = federate.register_subscription("town/load")
# One that also publishes is waited for in turn.
source = None
if habit in ("iterate", "couple"):
    source = federate.register_global_publication("town/source_voltage", "double")
federate.enter_executing_mode()
seen = []


def advance(wanted_s):
    if habit == "iterate":
        request = h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED
        now_s, _ = h.helicsFederateRequestTimeIterative(federate, wanted_s, request)
    else:
        now_s = federate.request_time(wanted_s)
    if load.is_updated():
        seen.append([now_s, load.complex.real])
    return now_s


if habit == "listen":
    while advance(h.HELICS_TIME_MAXTIME) < 1e9:
        pass
else:
    for interval in range(int(intervals)):
        if source:
            source.publish(1 + interval / 100)
        if habit == "dawdle":
            time.sleep(1.5)
        for wanted_s in (900 * interval + 5, 900 * interval + 900):
            while federate.current_time < wanted_s:
                advance(wanted_s)
print(json.dumps(seen), flush=True)
if habit == "stay":
    time.sleep(600)
h.helicsFederateDisconnect(federate)
