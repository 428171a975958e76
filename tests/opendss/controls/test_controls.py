import pytest
from opendss.circuits import script

from dss_flexbound.core.errors import InputError
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.circuit.feeder import Feeder

REGULATED = """
new {kind}.reg buses=[b c] kvs=[{kv} 12.47] kvas=[9000 9000] {rest}
new regcontrol.reg transformer=reg winding=2 ptratio=60 vreg=120 band=1
new load.l bus1=c kw=2000 kvar=800
"""


@pytest.mark.parametrize("ending", ["", "solve"])
def test_a_regulated_autotransformer_is_refused(write_script, engine_name, ending):
    body = REGULATED.format(kind="autotrans", kv=12.9, rest="xhx=0.5 conns=[s w]")
    with pytest.raises(InputError, match=r"RegControl\.reg moves AutoTrans\.reg"):
        Feeder.open(write_script(script(body) + ending), engine_name)
    disabled = write_script(script(f"{body}disable regcontrol.reg") + ending)
    with Feeder.open(disabled, engine_name).hold(Options()) as plant:
        assert plant.point.resources.names == ("Load.l",)


def test_currents_follow_the_taps_and_switches_from_one_hold_to_the_next(write_script):
    body = REGULATED.format(kind="transformer", kv=12.47, rest="xhl=0.5")
    body += "new line.tie bus1=sourcebus bus2=b length=9\n"
    body += "new fuse.tie monitoredobj=line.tie ratedcurrent=900\n"
    path, options = write_script(script(body)), Options(thermal=True)

    def loadings(feeder):
        with feeder.hold(options) as plant:
            (group,) = (g for g in plant.point.monitored.groups[1:] if g.quantity.is_promised)
            present = group.measure(plant.point.network.volts)
            return dict(zip(group.names, present, strict=True))

    surveyed, fresh = Feeder.open(path), Feeder.open(path)
    before = loadings(surveyed)
    for feeder in (surveyed, fresh):
        feeder.engine.command("edit fuse.tie ratedcurrent=1")
    after = loadings(surveyed)
    assert after == pytest.approx(loadings(fresh), abs=1e-7)
    assert after.get("Line.tie", 0) < 0.01 * before["Line.tie"]
