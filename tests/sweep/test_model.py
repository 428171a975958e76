import pytest

from dss_flexbound.sweep.model import prepare, read_script

GLM = """
    object node { name head; bustype SWING; phases ABCN; nominal_voltage 7200; }
    #include "load.glm"
"""
LOAD = "object load { name l; parent head; phases AN; nominal_voltage 7200; constant_power_A %d; }"


@pytest.mark.parametrize(
    ("name", "text", "same"),
    [
        ("Master.dss", "! A remark\nRedirect part.dss", True),
        ("part.dss", "New Loadshape.day npts=2 mult=(file=day.csv) interval=2", False),
        ("day.csv", "1\n0.6", False),
    ],
)
def test_the_digest_follows_includes_and_data_but_not_comments(write_script, name, text, same):
    files = {
        "Master.dss": "Redirect part.dss",
        "part.dss": "New Loadshape.day npts=2 mult=(file=day.csv)",
        "day.csv": "1\n0.5",
    }
    digests = []
    for folder, content in (("old", files), ("new", files | {name: text})):
        master, *_ = [write_script(content[each], f"{folder}/{each}") for each in content]
        digests.append(read_script(master)[0])
    assert (digests[0] == digests[1]) == same


def test_a_glm_file_is_imported_again_only_when_it_has_changed(write_script, tmp_path):
    glm = write_script(GLM, "feeder.glm")
    write_script(LOAD % 1000, "load.glm")
    first = prepare("../feeder", glm, tmp_path / "imported")
    written = first.script.stat().st_mtime_ns
    assert first.script.resolve().parent.parent == tmp_path / "imported"
    assert prepare("../feeder", glm, tmp_path / "imported") == first
    assert first.script.stat().st_mtime_ns == written
    assert not first.notes

    write_script(LOAD % 2000 + "\nobject house { name h; }", "load.glm")
    second = prepare("../feeder", glm, tmp_path / "imported")
    assert second.digest != first.digest
    assert "Master.dss" in second.notes[0]
