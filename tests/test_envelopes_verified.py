"""The solver's envelopes pass the verifier, and wider ones do not."""

import pandas as pd
import pytest

from dss_flexbound import verify
from dss_flexbound.api.envelopes import envelopes
from dss_flexbound.core.results.envelope_folder import write_envelopes


# The seeded feeders of operating_envelopes/ draw the other rules too.
@pytest.mark.parametrize("rule", ["max-min", "total"])
def test_noon_on_the_european_feeder_passes_and_a_tenth_more_fails(corpus, tmp_path, rule):
    feeder = corpus / "cases" / "european_lv_pv.dss"
    found = envelopes(feeder, fairness=rule, hours=(12, 12.25), v_min_pu=0.94, v_max_pu=1.11)
    write_envelopes(found, tmp_path)
    assert found.passed and verify(feeder, tmp_path).passed
    table = pd.read_csv(tmp_path / "envelopes.csv")
    table["export_limit_kw"] = (1.1 * table.export_limit_kw).clip(upper=table.export_capacity_kw)
    table.to_csv(tmp_path / "wider.csv")
    assert not verify(feeder, tmp_path / "wider.csv").passed
