"""A feeder with a regulator and a bank, and what plain OpenDSS does with a range on it."""

import random
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from opendss import circuits

import dss_flexbound

FEEDER = """
edit vsource.source mvasc3=400 mvasc1=400
new line.head bus1=sourcebus bus2=in r1={head} x1={head} r0={head} x0={head} c1=0 c0=0
new transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.1 %loadloss=0.01
new line.near bus1=out bus2=farm r1=1.1 x1=1.3 r0=1.1 x0=1.3 c1=0 c0=0
new line.far bus1=farm bus2=town r1={far} x1={far_x} r0={far} x0={far_x} c1=0 c0=0
new load.town bus1=town kv=12.47 kw={kw} kvar={kvar} vminpu=0.7 vmaxpu=1.3
new pvsystem.farm bus1={pv_bus} kv=12.47 pmpp=4000 kva=4000 %pmpp={percent} %cutin=0 %cutout=0
~ vminpu=0.7 vmaxpu=1.3
new capacitor.bank bus1=town kv=12.47 {bank}
{controls}
set maxcontroliter=200 maxiterations=100 tolerance=1e-8
"""
REGULATOR = "new regcontrol.reg transformer=reg winding=2 ptratio=60 ctprim=200 "
SWITCH = "new capcontrol.bank capacitor=bank ptratio=60 ctratio=1 "
OPTIONS = {"controls": "live", "setpoints": "unity", "load_flex": 0.6}
MANNERS = "", "batchedit regcontrol..* maxtapchange=1", "set controlmode=event"


@dataclass(frozen=True)
class Case:
    regulator: str = ""
    switch: str = ""
    bank: str = "kvar=600"
    pu: float = 1.0
    head: float = 1.5
    far: float = 2.5
    kw: float = 1200
    kvar: float = 500
    percent: float = 10
    pv_bus: str = "farm"
    more: str = ""

    def body(self):
        controls = [start + rest for start, rest in self._controls() if rest]
        fields = vars(self) | {"controls": "\n".join([*controls, self.more])}
        return FEEDER.format(far_x=2 * self.far, **fields)

    def script(self):
        return circuits.script(self.body(), self.pu) + "solve\n"

    def solve(self, path, engine="opendssdirect", **options):
        path.write_text(self.script())
        return dss_flexbound.solve(path, engine=engine, **OPTIONS | options)

    def after(self, pv_kw, load_kw, engine, manner=""):
        """The voltages once the controls have settled, with each injection changed by so much."""
        dss, share = _library(engine), 1 - load_kw / self.kw
        circuits.send(
            dss,
            f"clear\n{self.script()}{manner}\n"
            f"edit pvsystem.farm %pmpp={self.percent + pv_kw / 40}\n"
            f"edit load.town kw={self.kw * share} kvar={self.kvar * share}\nsolve",
        )
        volts = circuits.voltages_pu(dss)
        return np.array([volts[f"{bus}.1"] for bus in ("in", "out", "farm", "town")])

    def excess(self, result, engine="opendssdirect", points=7, manners=MANNERS[:1]):
        """The most that a grid of splits, and those on the range's ends, pass the promise by."""
        rest, worst = self.after(0, 0, engine), -1.0
        low, high = np.minimum(rest, 0.95), np.maximum(rest, 1.05)
        by_name = {each.name: each for each in result.resources}
        devices = by_name["PVSystem.farm"], by_name["Load.town"]
        for total, end in ((result.dp_plus_kw, "p_max_kw"), (result.dp_minus_kw, "p_min_kw")):
            most = [min(getattr(each, end) - each.p_kw, total, key=abs) for each in devices]
            splits = {
                (round(pv * scale, 6), round(load * scale, 6))
                for pv, load in product(np.linspace(0, most[0], points), np.linspace(0, most[1], 3))
                for scale in [min(1, total / (pv + load)) if pv + load else 1]
            }
            for split, manner in product(splits, manners):
                volts = self.after(*split, engine, manner)
                worst = max(worst, (volts - high).max(), (low - volts).max())
        return worst

    def _controls(self):
        return (REGULATOR, self.regulator), (SWITCH, self.switch)


@cache
def _library(engine):
    return circuits.engine("", name=engine)


def draw(seed, *, epri=False):
    """Settings of both controls, from all that change when they act."""
    rng = random.Random(f"rules {seed}")
    pick, between = rng.choice, lambda low, high: round(rng.uniform(low, high), 2)
    regulator = f"vreg={between(119, 124)} band={pick([2, 3])} delay={pick([15, 30, 60])} "
    regulator += f"tapdelay={pick([2, 10])} inversetime={pick('nny')} ptphase={pick([1, 'max'])} "
    regulator += pick(["", "", "r=2 x=3 ", "ldc_z=3 rev_z=1 ", "r=4 x=4 vlimit=124.5 "])
    if rng.random() < (0.9 if epri else 0.3):
        regulator += pick(["cogen=y", "reversible=y revneutral=y", "reversible=y"])
        regulator += f" revvreg={between(118, 123)} revband=2 "
        regulator += pick(["revthreshold=300 ", "revthreshold=-600 fwdthreshold=900 "][: 1 + epri])
        regulator += pick(["", "idle=y", "idlereverse=y", "idleforward=y"]) * epri
    kind = pick(["current", "current", "voltage", "kvar", "pf"])
    amps, volts, kvar = between(25, 90), between(114, 120), between(300, 800)
    switch = f"element=line.{pick(['near', 'near', 'far'])} type={kind} "
    switch += {
        "current": f"on={amps} off={amps * between(0.3, 0.7)} ctphase={pick([1, 'avg', 'max'])}",
        "voltage": f"on={volts} off={volts + between(4, 7)} ptphase={pick([1, 'avg', 'min'])}",
        "kvar": f"on={kvar} off={kvar - between(700, 1000)}",
        "pf": f"on={between(0.75, 0.95)} off={-between(0.7, 0.98)}",
    }[kind]
    switch += f" delay={pick([5, 20, 90])} delayoff={pick([5, 20, 90])} deadtime={pick([0, 300])}"
    switch += f" voltoverride={pick('nny')} vmin=113 vmax={between(123, 127)}"
    return Case(
        regulator * (epri or rng.random() < 0.8),
        switch,
        pick(["kvar=600", "kvar=600 states=[0]", "kvar=400", "numsteps=2 kvar=[300 300]"]),
        pu=between(1.0, 1.04),
        head=between(0.3, 3),
        far=between(1, 3.5),
        kw=between(700, 1600),
        kvar=between(100, 700),
        percent=pick([5, 15, 30, 55]),
        pv_bus=pick(["farm", "town"]),
    )
