"""A guest that imports only HELICS. It acts on a plan, and prints what it heard.

python scripted_guest.py PLAN.json
"""

import json
import sys
from pathlib import Path

import helics as h

plan = json.loads(Path(sys.argv[1]).read_text())
federate = h.helicsCreateCombinationFederateFromConfig(json.dumps(plan["config"]))
inputs = {key: federate.register_subscription(key) for key in plan["hear"]}
heard = {key: [] for key in inputs}
try:
    federate.enter_executing_mode()
    for time_s in sorted({*plan["wake"], *(each[0] for each in plan["say"])}):
        if time_s:
            federate.request_time(time_s)
        for key, each in inputs.items():
            if each.is_updated():
                unit = h.helicsInputGetInjectionUnits(each)
                heard[key].append(
                    {"time_s": time_s, "value": json.loads(each.string), "unit": unit}
                )
        for _, key, value in (each for each in plan["say"] if each[0] == time_s):
            if plan["config"].get("endpoints"):
                sender = h.helicsFederateGetEndpointByIndex(federate, 0)
                sender.send_data(json.dumps(value).encode(), key)
                continue
            publication = h.helicsFederateGetPublication(federate, key)
            publication.publish(json.dumps(value) if isinstance(value, dict) else value)
except h.HelicsException as error:
    heard["error"] = str(error)
print(json.dumps(heard), flush=True)
h.helicsFederateDisconnect(federate)
