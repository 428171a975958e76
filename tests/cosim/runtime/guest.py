"""A guest that imports only HELICS. It prints the times at which it saw a new load.

python guest.py CONFIG HABIT INTERVALS
"""

import json
import sys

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
if habit == "listen":
    while (now := federate.request_time(h.HELICS_TIME_MAXTIME)) < 1e9:
        seen += [[now, load.complex.real]]
else:
    for interval in range(int(intervals)):
        if source:
            source.publish(1 + interval / 100)
        wanted, now = 900 * interval + (6 if habit == "iterate" else 5), -1
        while now < wanted:
            if habit == "iterate":
                request = h.HELICS_ITERATION_REQUEST_ITERATE_IF_NEEDED
                now, _ = h.helicsFederateRequestTimeIterative(federate, wanted, request)
            else:
                now = federate.request_time(wanted)
            if load.is_updated():
                seen += [[now, load.complex.real]]
print(json.dumps(seen), flush=True)
h.helicsFederateDisconnect(federate)
