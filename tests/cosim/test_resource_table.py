import pytest
from cosim.samples import STUDY, published

from dss_flexbound import InputError
from dss_flexbound.cosim.roles.aggregator import make_bid
from dss_flexbound.cosim.study import Study
from dss_flexbound.cosim.study_file import load_study


@pytest.fixture
def study_with(write_script):
    def load(table):
        write_script(table, "data/table.csv")
        key = "model = \"feeder.dss\"\nsolver.resources = 'data\\table.csv'"
        return load_study(write_script(STUDY.replace('model = "feeder.dss"', key), "study.toml"))

    return load


def test_the_table_overrules_patterns_and_prices(study_with):
    sent = study_with("name,aggregator,price\nPVSystem.a,DEMAND,0\nc,,\n").model_dump_json()
    study = Study.model_validate_json(sent)
    solar, demand = (make_bid(study, each, "town", published()) for each in study.aggregators)
    assert not solar.offers
    prices = {offer.resource: offer.price_per_mwh for offer in demand.offers}
    assert prices == {"PVSystem.a": 0, "Load.c": 50}


def test_an_unknown_aggregator_is_a_fault_of_its_row(study_with):
    with pytest.raises(InputError, match=r"(?s)row 2.*not a number.*row 3.*it has solar, demand"):
        study_with("name,aggregator,price\na,,cheap\nb,wind,\n")
