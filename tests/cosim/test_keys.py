import json

import pytest

from dss_flexbound.core.errors import InputError
from dss_flexbound.cosim.keys import ROLES, load_config


def test_every_subscription_but_the_source_voltage_has_a_publisher():
    sent, read = (
        {(entry["info"], entry["key"]) for role in ROLES for entry in load_config(role)[side]}
        for side in ("publications", "subscriptions")
    )
    labels = [f"source_voltage{phase}" for phase in ("", "_a", "_b", "_c")]
    assert read - sent == {(label, f"{{feeder}}/{label}") for label in labels}


def test_an_edited_config_may_rename_a_key_but_not_drop_it(write_script):
    config = load_config("grid")
    config["publications"][0]["key"] = "headroom"
    assert load_config("grid", write_script(json.dumps(config), "grid.json")) == config
    del config["publications"][0]
    with pytest.raises(InputError, match="lacks 'dp_plus'"):
        load_config("grid", write_script(json.dumps(config), "grid.json"))
