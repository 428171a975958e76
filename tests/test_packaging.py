from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_sub_package_is_listed_for_the_wheel():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    folders = (file.parent.relative_to(ROOT) for file in ROOT.glob("dss_flexbound/**/__init__.py"))
    assert {".".join(each.parts) for each in folders} <= set(config["options"]["packages"].split())
