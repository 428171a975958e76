"""HELICS's spellings of a broker, and the clocks that a role can keep."""

import json
from random import Random

import helics as h
import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.runtime.user_config import split_config, timed_config


@pytest.mark.parametrize(
    "config",
    [
        {"core_type": "tcp_ss", "broker_address": "box", "broker_port": 7000, "broker_key": "k"},
        {"coreType": "TCPSS", "brokerAddress": "tcp://box:7000", "brokerKey": "k"},
        {"core": "tcpss", "broker": "box:7000", "brokerport": "7000", "brokerkey": "k"},
        {"coretype": "tcp_ss", "broker": {"host": "box", "port": 7000, "key": "k"}},
        {"core_type": "tcp_ss", "port": 7000, "coreInit": "--broker_address 'box' --brokerkey=k"},
    ],
)
def test_every_spelling_names_the_same_broker(config):
    settings, rest = split_config(config | {"period": 1}, None, None, None)
    assert (settings.address, settings.key, settings.core_type) == ("box:7000", "k", "tcp_ss")
    assert rest.pop("core_init_string").strip() == "" and rest == {"period": 1}


def test_flags_win_and_other_settings_stay():
    config = {"core_type": "mpi", "broker_port": 7000, "port": 7100, "core": "mine"}
    config |= {"broker_key": "old", "coreInitString": "--broker=main --timeout 9s"}
    settings, rest = split_config(config, "box", "new", "tcp")
    assert (settings.address, settings.key, settings.core_type) == ("box:7000", "new", "tcp")
    kept = {"local_port": 7100, "core": "mine", "core_init_string": "--broker=main --timeout 9s"}
    assert rest == kept
    assert split_config(config, "box:8000", None, "tcp")[0].address == "box:8000"


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"core_type": "mpi"}, "'mpi' cannot be used"),
        ({"core_type": "zmq", "coreType": "tcp"}, "core_type = zmq and coreType = tcp"),
        ({"broker_address": "box:1", "broker_port": 2}, "box:1 and broker_port = 2"),
        ({"brokerPort": "many"}, "brokerPort must be a whole number"),
        ({"broker_port": 70_000}, "no broker address"),
        ({"broker": {"auto": True}}, "broker.auto"),
        ({"period": 900}, "period = 900 .* second 1, 2, 3, 4, 5 "),
        ({"period": "soon"}, "period must be a time"),
        ({"outputDelay": 1}, "outputDelay = 1"),
        ({"time_delta": 0.5}, "Leave time_delta out"),
        ({"uninterruptible": False}, "uninterruptible = False"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(config, cause):
    with pytest.raises(InputError, match=cause):
        split_config(timed_config(config, "grid", 900, coupled=True), None, None, None)


def test_a_clock_is_refused_exactly_if_helics_would_grant_other_times():
    rng, verdicts = Random(1), set()
    for number in range(24):
        role, seconds = rng.choice(
            [("grid", (1, 2, 3, 4, 5)), ("aggregator", (2, 4)), ("iso", (3,))]
        )
        config = {
            "period": rng.choice([0, 1, "250 ms", 0.4, 2, 3, {"value": 15, "unit": "min"}]),
            "offset": rng.choice([0, 0, 1, 3]),
            "time_delta": rng.choice([0, 0, 2]),
        }
        alone = {"core_type": "inproc", "core_name": f"clock{number}", "autobroker": True}
        federate = h.helicsCreateValueFederateFromConfig(json.dumps(config | alone))
        federate.enter_executing_mode()
        wanted = [900 * interval + second for interval in range(3) for second in seconds]
        punctual = [federate.request_time(time_s) for time_s in wanted] == wanted
        federate.disconnect()
        verdicts.add(punctual)
        if punctual:
            assert timed_config(config, role, 900) == config | {"uninterruptible": True}
        else:
            with pytest.raises(InputError, match="cannot act at exactly"):
                timed_config(config, role, 900)
    assert verdicts == {True, False}
