"""Names in a resource table, as people type them and in any number."""

import pytest
from small_feeders import two_bus

from dss_flexbound import InputError, envelopes
from dss_flexbound.core.results.envelope_folder import read_envelopes, write_envelopes
from dss_flexbound.core.settings.table import read_table


@pytest.mark.parametrize(
    "typed", ["Café  Nord", "Café\u00a0Nord", "cafe\u0301\u202fnord", "Ca\u00adfé\tNord\u200e"]
)
def test_a_site_that_reads_the_same_is_the_same(write_script, tmp_path, typed):
    table = write_script(f'name,site\nroof,Café Nord\nhouse,"{typed}"\n', "table.csv")
    found = envelopes(write_script(two_bus()), resources=table)
    assert [(site.name, len(site.devices)) for site in found.sites] == [("Café Nord", 2)]

    write_envelopes(found, tmp_path / "out")
    limits = tmp_path / "out" / "envelopes.csv"
    limits.write_text(limits.read_text("utf-8").replace("Café Nord", f'"{typed}"'), "utf-8")
    assert read_envelopes(tmp_path / "out").sites == found.sites


def test_more_devices_than_can_take_part_are_refused_before_their_rows_are_read(write_script):
    names = "".join(f"meter{k},not a number\n" for k in range(150_000))
    with pytest.raises(InputError, match="names 150,000 devices that take part"):
        read_table(write_script(f"name,p_min_kw\n{names}", "table.csv"))
