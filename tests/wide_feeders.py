"""The tiny feeders, with a few more of OpenDSS's classes, properties and options on each.

A feature adds commands to a `Draft`. It knows nothing of what the product models, but says what no
range could follow (`held`), and what the product may refuse.
"""

import math
import random
import re
from dataclasses import replace

from tiny_feeders import (
    PHASE_KW,
    SOURCE_BUS,
    Capacitor,
    Connection,
    Generator,
    Regulator,
    Storage,
    between,
    draw,
    draw_with_boundary,
    draw_with_curves,
)

FEATURES = {}
"""Each with its weight in the draw. They are applied in this order, so devices come first."""
_MOST_DEVICES = 6
_CONTROLS = "Control|Dispatcher|Fuse|Recloser|Relay"
_DATA = (
    *("LoadShape", "TShape", "PriceShape", "GrowthShape", "XYCurve", "TCC_Curve", "LineCode"),
    *("WireData", "CNData", "TSData", "LineSpacing", "LineGeometry", "XfmrCode"),
)
_UNRATED = "NormAmps=1e6 EmergAmps=1e6"
"""The judges watch the currents of the first lines only."""


def feature(weight):
    def register(function):
        FEATURES[function] = weight
        return function

    return register


def draw_wide(seed):
    """A feeder and its options. Each feature leads some seeds, and others are drawn beside it."""
    rng = random.Random(f"wide {seed}")
    first = rng.choices([draw, draw_with_curves, draw_with_boundary], [17, 2, 1])[0]
    draft = Draft(rng, *first(seed))
    chosen = {list(FEATURES)[seed % len(FEATURES)]}
    chosen.update(rng.choices(list(FEATURES), FEATURES.values(), k=rng.randint(2, 5)))
    for each in filter(chosen.__contains__, FEATURES):
        each(draft)
        draft.add("features", each.__name__)
    return draft.feeder, draft.options


class Draft:
    def __init__(self, rng, feeder, options):
        self.rng, self.feeder, self.options = rng, feeder, options
        self.size_kw = PHASE_KW[feeder.kv]
        self.base_ohm = 1e3 * feeder.kv**2 / 3 / self.size_kw
        self.has_clock, self._count = False, 0

    def between(self, low, high):
        return between(self.rng, low, high)

    def one(self, *choices):
        return self.rng.choice(choices)

    def some(self, *choices):
        """At least one of them, in their order."""
        sure = self.one(*choices)
        return " ".join(each for each in choices if each == sure or self.rng.random() < 0.4)

    def set(self, **fields):
        self.feeder = replace(self.feeder, **fields)

    def add(self, field, *items):
        self.set(**{field: (*getattr(self.feeder, field), *items)})

    def run(self, *commands):
        self.add("edits", *commands)

    def edit(self, device, *settings):
        self.run(" ".join(["Edit", getattr(device, "name", device), *settings]))

    def new(self, kind, *settings):
        """The name of a new object, without its class."""
        self._count += 1
        self.run(" ".join([f"New {kind}.x{self._count}", *settings]))
        # OpenDSS crashes on a copy of a shape that lists its hours.
        if kind in _DATA and self.rng.random() < 0.1 and "Hour=" not in " ".join(settings):
            return self.new(kind, f"Like=x{self._count}")
        return f"x{self._count}"

    def hold(self, kind, *settings):
        """A new control whose reaction no range follows."""
        name = f"{kind}.{self.new(kind, *settings)}"
        self.add("held", name)
        self.add("resting", name)

    def objects(self, *kinds):
        """The class and the name of all that the script has so far of these classes, or of any."""
        found = re.findall(r"^New (\w+)\.(\w+)", self.feeder.script(), re.MULTILINE)
        found = [("Vsource", "source"), *found[1:]]
        return [each for each in found if each[0] in kinds or not kinds]

    def change(self, field, device, **fields):
        new = replace(device, **fields)
        self.set(**{field: tuple(new if d is device else d for d in getattr(self.feeder, field))})
        return new

    def load(self):
        return self.one(*self.feeder.loads)

    def pv(self):
        return self.one(*self.feeder.pvs)

    def line(self):
        return self.one(*self.feeder.lines)

    def _place(self):
        """For one more device. Corners double with each, so one may have to go."""
        feeder = self.feeder
        at = self.one(*feeder.loads, *feeder.pvs).at
        if len(feeder.loads) + len(feeder.inverters) >= _MOST_DEVICES and not feeder.edits:
            field = "loads" if len(feeder.loads) > len(feeder.pvs) else "pvs"
            self.set(**{field: getattr(feeder, field)[:-1]})
        return at, self.between(0.3, 0.9) * self.size_kw * len(at.pairs) ** 0.7

    def storage(self):
        if not self.feeder.storages:
            at, kw = self._place()
            kw, absorbed = round(kw, 2), self.between(0.1 * kw, 0.3 * kw)
            reactive = self.one({}, {}, {"pf": -0.95}, {"pf": 0.97}, {"kvar": -absorbed})
            present_kw = self.one(0, 0.3, -0.4, 0.6) * kw
            kva = self.one(1, 1.1, 1.3) * kw
            self.add("storages", Storage("Storage.b", at, kva, kw, present_kw, **reactive))
        return self.feeder.storages[0]

    def generator(self):
        if not self.feeder.generators:
            at, kw = self._place()
            kw = round(0.7 * kw, 2)
            pf, kva = self.one(1, 0.95, -0.95), self.one(None, 1.3 * kw)
            self.add("generators", Generator("Generator.g", at, kw, pf, kva, 1))
            if self.rng.random() < 0.7:
                self.options["generators"] = "*"
        return self.feeder.generators[0]

    def inverter(self):
        return self.pv() if self.rng.random() < 0.7 else self.storage()

    def _often_live(self):
        if "controls" not in self.options and self.rng.random() < 0.8:
            self.options["controls"] = "live"

    def regulator(self):
        """The names of its controls."""
        feeder = self.feeder
        if not (feeder.regulator or feeder.second_regulator):
            head = Regulator(SOURCE_BUS, "head", True, self.between(119, 124), 3, "head")
            lines = (replace(feeder.lines[0], start="head"), *feeder.lines[1:])
            self.set(lines=lines, second_regulator=head)
        self._often_live()
        unit = self.feeder.regulator or self.feeder.second_regulator
        return [f"RegControl.{unit.name}{k}" for k in ((1,) if unit.ganged else (1, 2, 3))]

    def capacitor(self):
        if not self.feeder.capacitor:
            kvar, on_volts = self.between(0.2, 0.6) * self.size_kw, self.between(115, 119)
            self.set(capacitor=Capacitor(self.line(), round(kvar, 2), 1, on_volts, on_volts + 6))
        self._often_live()
        return self.feeder.capacitor

    def clock(self):
        """Study the feeder at some hour, and return the property that names a shape there."""
        if not self.has_clock:
            self.has_clock = True
            self.set(series=self.one("daily", "daily", "daily", "yearly", "duty"))
            series, hour = self.feeder.series, self.one(3, 9, 12, 12.4, 18, 18.25)
            self.edit(self.load(), f"{series}={self.shape(0.6, 1.05)}")
            if self.rng.random() < 0.65:
                self.options["hour"] = hour
            else:
                mode = self.one(series, series, f"time LoadShapeClass={series}")
                start = self.one(f"Hour={hour - 2:.0f} Sec=300", f"Time=({hour - 2:.0f}, 900)")
                step = self.one("StepSize=1h", "StepSize=30m", "h=900")
                self.add("settings", f"Set Mode={mode}", f"Set {step} Number=2 {start}")
        return self.feeder.series

    def values(self, low, high, count=24):
        return "[" + " ".join(str(self.between(low, high)) for _ in range(count)) + "]"

    def shape(self, low, high, *settings, kind="LoadShape", key="Mult"):
        hours = "Interval=0 Hour=[" + " ".join(map(str, range(1, 25))) + "]"
        times = self.one("Interval=1", "MInterval=60", "SInterval=3600", hours)
        return self.new(kind, "NPts=24", times, f"{key}={self.values(low, high)}", *settings)

    def curve(self, *points):
        x, y = (" ".join(map(str, each)) for each in zip(*points, strict=True))
        return self.new("XYCurve", f"NPts={len(points)} XArray=[{x}] YArray=[{y}]")

    def branch(self, kv=None, *, delta=False):
        """Move a device to the new bus `far`. Return the bus that is to feed it, or None."""
        feeder = self.feeder
        movable = [
            (field, each)
            for field in ("loads", "pvs", "generators", "storages")
            for each in getattr(feeder, field)
            if not each.at.neutral
        ]
        if not movable or feeder.levels:
            return None
        field, device = self.one(*movable)
        at = Connection("far", delta=True) if delta else replace(device.at, bus="far")
        self.change(field, device, at=at)
        self.add("levels", ("far", kv or feeder.kv))
        return device.at.bus


# More devices and branches


@feature(5)
def battery(d):
    d.storage()


@feature(1)
def fifty_hertz(d):
    d.add("opening", "Set DefaultBaseFrequency=50")
    d.add("settings", d.one("Set Frequency=50", "Set BaseFrequency=50"))


@feature(2)
def line_by_code(d):
    if not (bus := d.branch()):
        return
    r, x = (round(d.between(0.003, 0.012) * d.base_ohm, 6) for _ in "rx")
    charging = d.one("C1=10 C0=5", "B1=3 B0=1.5")
    sequences = f"R1={r} X1={x} R0={2 * r} X0={3 * x} {charging}"

    def matrix(own, count):
        return "[" + " | ".join(f"{own / 3:.6g} " * k + str(own) for k in range(count)) + "]"

    def matrices(count):
        return f"RMatrix={matrix(r, count)} XMatrix={matrix(x, count)} CMatrix={matrix(6, count)}"

    earth = "Rg=0.02 Xg=0.15 rho=200"
    code = d.one(
        f"NPhases=3 {sequences}",
        f"NPhases=3 {matrices(3)} {earth}",
        f"NPhases=4 {matrices(4)} Neutral=4 Kron=yes",
    )
    code = d.new("LineCode", f"BaseFreq={d.one(50, 60)}", code, "Units=km", _UNRATED)
    own = d.one(f"LineCode={code} Length=1000 Units=m", f"{sequences} {earth}", "Switch=yes")
    d.new("Line", f"Bus1={bus} Bus2=far", own, _UNRATED)


@feature(2)
def line_by_geometry(d):
    if not (bus := d.branch()):
        return
    wire = (
        f"{d.one('RAC=0.3', 'RDC=0.29')} RUnits=km GMRAC=0.6 GMRUnits=cm "
        f"{d.one('Radius=0.8', 'Diam=1.6', 'Radius=0.8 CapRadius=0.9')} RadUnits=cm {_UNRATED}"
    )
    insulation = "EpsR=2.3 InsLayer=0.5 DiaIns=2.7 DiaCable=3.3"
    one, kind, own = d.one(
        *[("Wire", "WireData", "")] * 2,
        ("CNCable", "CNData", f"k=13 DiaStrand=0.16 GMRStrand=0.06 RStrand=3 {insulation}"),
        ("TSCable", "TSData", f"DiaShield=2.9 TapeLayer=0.02 TapeLap=20 {insulation}"),
    )
    name, height = d.new(kind, wire, own, "Seasons=1 Ratings=[1e6]"), 9 if one == "Wire" else -1
    spacing = d.new("LineSpacing", f"NConds=3 NPhases=3 X=[-1 0 1.2] H={[height] * 3} Units=m")
    each = " ".join(f"Cond={k} {one}={name} X={k / 2} H={height} Units=m" for k in (1, 2, 3))
    spaced = f"Spacing={spacing} {one}s=[{name} {name} {name}]"
    geometry = d.new(
        "LineGeometry", "NConds=3 NPhases=3", d.one(each, each, spaced), "Reduce=no", _UNRATED
    )
    earth = d.one("Carson", "FullCarson", "Deri")
    d.run(d.one(f"Set EarthModel={earth}", "Set LongLineCorrection=yes"))
    own = d.one(f"Geometry={geometry}", f"Geometry={geometry} EarthModel={earth}", spaced)
    length = f"Length={d.between(0.002, 0.008) * d.base_ohm / 0.3:.5g} Units=km"
    d.new("Line", f"Bus1={bus} Bus2=far", own, length, _UNRATED)


@feature(4)
def transformer(d):
    high_kv, low_kv = d.feeder.kv, d.one(0.433, 0.48, 0.6) if d.feeder.kv > 1 else 0.208
    conns = d.one(*["wye wye", "delta wye"] * 2, "delta delta")
    if not (bus := d.branch(low_kv, delta=conns == "delta delta")):
        return
    d.add("unearthed", *["far"] * (conns == "delta delta"))
    kva, (first, second) = 6 * d.size_kw, conns.split()
    windings = d.one(
        f"Windings=2 Conns=[{conns}] kVs=[{high_kv} {low_kv}] kVAs=[{kva} {kva}] "
        f"%Rs=[0.4 0.5] Taps=[1 {d.one(1, 1.0125)}] {d.one('XHL', 'X12')}=3",
        f"Windings=2 Wdg=1 Conn={first} kV={high_kv} kVA={kva} %R=0.5 Tap={d.one(1, 0.99)} "
        f"Wdg=2 Conn={second} kV={low_kv} kVA={kva} %R=0.5 XSCArray=[2.5]",
        f"Windings=3 Conns=[{conns} wye] kVs=[{high_kv} {low_kv} {low_kv}] kVAs={[kva] * 3} "
        + d.one("XHL=3 XHT=4 XLT=2", "X12=3 X13=4 X23=2")
        + " %LoadLoss=1",
    )
    buses = f"Buses=[{bus} far]"
    if "Windings=3" in windings:
        buses = f"Wdg=1 Bus={bus} Wdg=2 Bus=far Wdg=3 Bus=third"
        d.add("levels", ("third", low_kv))
    more = d.some("%NoLoadLoss=0.3", "%IMag=1", "ppm_Antifloat=2", "Wdg=2 RNeut=0 XNeut=0.001")
    more += " NormHkVA=1e9 EmergHkVA=1e9 MaxTap=1.1 MinTap=0.9 NumTaps=32"
    own = f"Phases=3 {windings} {more}"
    if d.rng.random() < 0.4:
        own = f"XfmrCode={d.new('XfmrCode', own)}"
    d.new("Transformer", own, buses, d.some("LeadLag=lead", "XRConst=yes", "Core=shell"))


@feature(1)
def autotransformer(d):
    high_kv, kva = d.feeder.kv, 8 * d.size_kw
    if bus := d.branch(low_kv := round(0.6 * high_kv, 3)):
        windings = d.one(
            f"Buses=[{bus} far] Conns=[series wye] kVs=[{high_kv} {low_kv}] kVAs=[{kva} {kva}] "
            "%Rs=[0.2 0.2] Taps=[1 1] XHX=2",
            f"Wdg=1 Bus={bus} Conn=series kV={high_kv} kVA={kva} %R=0.2 Tap=1 "
            f"Wdg=2 Bus=far Conn=wye kV={low_kv} kVA={kva} XSCArray=[2] %LoadLoss=0.5",
        )
        more = d.some(
            "%NoLoadLoss=0.1", "%IMag=0.5", "ppm_Antifloat=2", "XRConst=yes", "LeadLag=lag"
        )
        more += " NormHkVA=1e9 EmergHkVA=1e9 MaxTap=1.1 MinTap=0.9 NumTaps=32"
        name = d.new(
            "AutoTrans", "Phases=3 Windings=2", windings, more, "XHT=5 XXT=5" * ("XHX" in windings)
        )
        if d.rng.random() < 0.2:
            rule = f"Winding=2 VReg=120 Band=30 PTRatio={low_kv / 0.20785:.6g}"
            d.add("refused", "RegControl." + d.new("RegControl", f"Transformer={name}", rule))


@feature(1)
def series_reactor_or_capacitor(d):
    if not (bus := d.branch()):
        return
    x = round(d.between(0.003, 0.015) * d.base_ohm, 6)
    r, ends = x / 4, f"Bus1={bus} Bus2=far Phases=3"
    if d.rng.random() < 0.25:
        d.new("Capacitor", ends, f"Cuf=[{1e6 / 377 / x:.6g}]", _UNRATED)
        return
    own = d.one(
        f"R={r} X={x} Rp={50 * x}",
        f"Z=[{r} {x}]",
        f"R={r} X={x} RCurve={(flat := d.curve((0, 1), (1000, 1.5)))} LCurve={flat}",
        f"R={r} LmH={x / 0.377:.6g}",
        f"Z1=[{r} {x}] Z2=[{r} {x}] Z0=[{2 * r} {3 * x}]",
        f"RMatrix=[{r} | 0 {r} | 0 0 {r}] XMatrix=[{x} | 0 {x} | 0 0 {x}] Parallel=no",
    )
    d.new("Reactor", ends, own, _UNRATED)


@feature(2)
def shunt(d):
    kv, kvar = d.feeder.kv, round(d.between(0.1, 0.4) * d.size_kw, 2)
    at, ohm = f"Bus1={d.line().end} Phases=3", round(1e3 * kv**2 / kvar, 3)
    rated = f"kV={kv} kvar={kvar} Conn={d.one('wye', 'delta')}"
    siemens, microfarad = f"{1 / ohm:.6g}", f"{1e6 / 377 / ohm:.6g}"
    kind, own = d.one(
        ("Reactor", rated),
        ("Capacitor", f"{rated} {d.one(f'R={ohm / 50} XL={ohm / 20}', 'Harm=4.7')}"),
        ("Capacitor", f"{rated} NumSteps=2 States=[1 0]"),
        ("Capacitor", f"CMatrix=[{microfarad} | 0 {microfarad} | 0 0 {microfarad}]"),
        ("Fault", f"R={ohm} Bus2=src.0.0.0"),
        ("Fault", f"GMatrix=[{siemens} | 0 {siemens} | 0 0 {siemens}]"),
    )
    d.new(kind, at, own, _UNRATED)


@feature(1)
def timed_fault(d):
    at = f"Bus1={d.line().end}.{d.one(1, 2, 3)} Phases=1 R={10 * d.base_ohm:.6g}"
    d.add("held", "Fault." + d.new("Fault", at, d.one("OnTime=5", "Temporary=yes MinAmps=0.001")))


@feature(1)
def geomagnetic(d):
    """Their sources have a frequency of their own, so only their impedances count."""
    field = d.one("Volts=10 Angle=0", "EN=1 EE=1 Lat1=33 Lon1=-87 Lat2=33.1 Lon2=-86.9")
    field += " Frequency=0.1 Phases=3"
    ohm, kv, kind = round(0.005 * d.base_ohm, 6), d.feeder.kv, d.one("line", "source", "winding")
    if kind == "winding":
        ohms = d.one(f"R1={4e3 * ohm} R2={4e3 * ohm}", f"MVA={d.size_kw / 1e4} %R1=100 %R2=100")
        high, low = d.line().end, d.line().end
        ends = f"BusH={high} BusNH={high}.0.0.0 BusX={low} BusNX={low}.0.0.0"
        d.new("GICTransformer", f"Phases=3 Type=YY {ends} kVLL1={kv} kVLL2={kv}", ohms)
    elif kind == "line" and (bus := d.branch()):
        d.new("GICLine", f"Bus1={bus} Bus2=far R={ohm} X={ohm} C=0", field)
    elif bus := d.branch():
        own = f"R1={ohm} X1={ohm} R0={ohm} X0={ohm} C1=0 C0=0"
        name = d.new("Line", f"Bus1={bus} Bus2=far", own, _UNRATED)
        d.run(f"New GICsource.{name} {field}")


@feature(1)
def mesh(d):
    ohm = round(0.05 * d.base_ohm, 5)
    ends = f"Bus1={d.feeder.lines[0].start} Bus2={d.feeder.lines[-1].end}"
    if not d.feeder.regulator:
        name = d.new("Line", ends, f"R1={ohm} X1={ohm} R0={ohm} X0={ohm} C1=0 C0=0", _UNRATED)
        d.run(*d.one([], [f"Open Line.{name} 2"], [f"Edit Line.{name} Enabled=no"]))


@feature(1)
def cut_off_customer(d):
    phase, kv = d.one(1, 2, 3), d.feeder.kv / math.sqrt(3)
    name = d.new("Line", f"Bus1={d.line().end} Bus2=dark Switch=yes", _UNRATED)
    d.new("Load", f"Bus1=dark.{phase} Phases=1 kV={kv:.6g} kW={d.size_kw / 4}")
    d.run(d.one(f"Open Line.{name} 1", f"Open Line.{name} 1 {phase}", f"Disable Line.{name}"))


# Sources


@feature(2)
def source_impedance(d):
    x = round(d.between(0.002, 0.015) * d.base_ohm, 6)
    mva, pu = d.feeder.kv**2 / x, x * 10 / d.feeder.kv**2
    amps = 1e3 * mva / math.sqrt(3) / d.feeder.kv
    own = d.one(
        f"MVASC3={mva:.6g} MVASC1={0.9 * mva:.6g} X1R1=5 X0R0=4",
        f"Isc3={amps:.6g} Isc1={0.9 * amps:.6g}",
        f"R1={x / 4} X1={x} R0={x / 2} X0={2 * x}",
        f"Z1=[{x / 4} {x}] Z2=[{x / 3} {1.2 * x}] Z0=[{x / 2} {x}]",
        f"BaseMVA=10 puZ1=[0 {pu:.6g}] puZ2=[0 {pu:.6g}] puZ0=[0 {2 * pu:.6g}]",
        f"Model=ideal puZIdeal=[1e-5 {pu:.6g}] BaseMVA=10",
    )
    d.edit(
        "Vsource.source",
        own,
        d.some(
            "Angle=30",
            f"Frequency={50 if d.feeder.opening else 60}",
            "Phases=3 Sequence=positive",
            "Bus2=src.0.0.0",
        ),
    )
    d.options["ignore"] = SOURCE_BUS


@feature(1)
def source_shape(d):
    d.edit("Vsource.source", f"{d.clock()}={d.shape(0.985, 1.015)}")


@feature(1)
def current_source(d):
    amps = d.between(0.05, 0.2) * d.size_kw / d.feeder.kv
    own = f"Bus1={d.line().end} Phases=3 Amps={amps:.5g} Angle={d.one(0, 20)} Sequence=positive"
    own += d.one("", " Bus2=src.0.0.0", f" Frequency={50 if d.feeder.opening else 60}")
    d.new("Isource", own, *[f"{d.clock()}={d.shape(0.5, 1)}"] * (d.rng.random() < 0.5))


@feature(1)
def machine(d):
    kw = round(d.between(0.2, 0.5) * d.size_kw, 2)
    name = d.new(
        "IndMach012",
        f"Bus1={d.line().end} Phases=3 kV={d.feeder.kv} kW={kw} kVA={1.3 * kw} Conn=delta",
        d.some("puRs=0.01 puXs=0.1", "puRr=0.01 puXr=0.12", "puXm=3.5", "Slip=0.01 MaxSlip=0.1"),
        d.one("SlipOption=variableslip", "SlipOption=fixedslip", "PF=0.9"),
    )
    d.add("held", f"IndMach012.{name}")


@feature(1)
def converter(d):
    at, volts = f"Bus1={d.line().end}.1 Phases=1", 1e3 * d.feeder.kv / math.sqrt(3)
    name = d.new("VCCS", at, f"PRated={300 * d.size_kw} VRated={volts:.8g} Ppct=80")
    d.add("held", f"VCCS.{name}")


# Loads


@feature(4)
def load_model(d):
    load = d.change("loads", d.load(), model=d.one(4, 6, 7, 8))
    if load.model == 8:
        cut_off = d.one(0, 0.5, 0.8)
        d.edit(load, f"ZIPV=[0.3 0.3 0.4 {d.one('0.5 0.2 0.3', '2 -2.5 1.5')} {cut_off}]")
    if load.model == 4:
        d.edit(load, f"CVRWatts={d.between(0.4, 1.2)} CVRVars={d.between(1.5, 4)}")
        if d.rng.random() < 0.3 and d.clock():
            d.edit(load, f"CVRCurve={d.shape(0.5, 1, f'QMult={d.values(2, 3)}')}")


@feature(3)
def load_band(d):
    band = f"VMinpu={d.between(0.9, 0.99)}", f"VMaxpu={d.between(1.01, 1.08)}", "VLowpu=0.8"
    d.edit(d.change("loads", d.load(), wide=False), d.some(*band))


@feature(2)
def load_rating(d):
    load, pf = d.load(), d.one(0.9, 0.97, -0.95)
    own, option = d.one(
        (f"kW={load.kw}", None),
        (f"kVA={load.kw}", None),
        (f"XfkVA={2 * load.kw} AllocationFactor=0.45", "AllocationFactors=0.4"),
        (f"kWh={200 * load.kw} kWhDays=28 CFactor=3", "CFactors=3.2"),
    )
    d.edit(load, own, f"PF={pf}")
    if option and d.rng.random() < 0.4:
        d.run(f"BatchEdit Load..* XfkVA={load.kw} kWh={100 * load.kw}", f"Set {option}")


@feature(1)
def load_neutral(d):
    load, ohm = d.load(), d.base_ohm
    # With a solid earth on a fourth wire, OpenDSS's iteration creeps and never converges.
    solid = f"RNeut={ohm * bool(load.at.neutral):.5g} XNeut=0"
    d.edit(load, d.one(solid, f"RNeut={ohm:.5g} XNeut={ohm / 5:.5g}"))


@feature(1)
def negative_load(d):
    load = d.load()
    d.edit(load, f"kW={-load.kw / 2} kvar={d.one(-1, 1) * load.kvar}")


@feature(4)
def multipliers(d):
    d.edit(d.load(), f"Status={d.one('fixed', 'exempt', 'variable')}")
    growth = d.one(f"%Growth={d.between(1, 4)}", "")
    if not growth:
        shape = d.new("GrowthShape", "NPts=2 Year=[1 3] Mult=[1.03 1.02]")
        d.edit(d.load(), f"Growth={shape}")
    load, generation = f"LoadMult={d.between(0.5, 1.1)}", f"GenMult={d.between(0.5, 1.1)}"
    d.run(f"Set {d.some(load, generation, f'{growth} Year=4')}")


@feature(5)
def load_shape(d):
    load, series = d.load(), d.clock()
    shape = d.one(
        lambda: d.shape(0.5, 1.1, key=d.one("Mult", "PMult")),
        lambda: d.shape(0.5, 1.1, f"QMult={d.values(0.3, 1.3)}"),
        lambda: d.shape(5, 9, d.one("", "PBase=10 QBase=10"), "Action=normalize"),
        lambda: d.shape(0.5, 1.1, d.one("Interpolation=edge", "PMax=1.1 QMax=1.1")),
        lambda: d.shape(
            load.kw / 2, load.kw, f"QMult={d.values(load.kw / 9, load.kw / 3)} UseActual=yes"
        ),
    )()
    d.edit(load, f"{series}={shape}")


# PV and storage


@feature(4)
def sun(d):
    d.edit(d.pv(), f"{d.clock()}={d.shape(0.7, 1)}", d.one("", "", "DutyStart=2"))


@feature(2)
def temperature(d):
    pv, curve = d.pv(), d.curve((0, 1.05), (25, 1), (75, 0.8))
    d.edit(pv, f"P-TCurve={curve} Temperature={d.between(25, 60)}")
    if d.rng.random() < 0.5:
        d.edit(pv, f"T{d.clock()}={d.shape(25, 60, kind='TShape', key='Temp')}")


@feature(3)
def efficiency(d):
    curve = d.curve((0.1, 0.86), (0.2, 0.9), (0.4, 0.93), (1.0, 0.97))
    d.edit(f"XYCurve.{curve}", d.one("XShift=0 YShift=0", "XScale=1 YScale=1"))
    d.edit(d.inverter(), f"EffCurve={curve}")


@feature(6)
def kvar_limits(d):
    device = d.inverter()
    inject, absorb = d.one(
        (0.44, 0.25), (0.25, 0.44), (0.44, 0.44), (0.1, 0.3), (0.3, 0), (1, 0.15)
    )
    d.edit(device, f"kvarMax={inject * device.kva:.6g} kvarMaxAbs={absorb * device.kva:.6g}")


@feature(4)
def own_setting(d):
    field, device = ("pvs", d.pv()) if d.rng.random() < 0.7 else ("storages", d.storage())
    kvar = round(d.one(-1, 1) * d.between(0.1, 0.5) * device.kva, 3)
    d.change(field, device, **d.one({"pf": d.one(0.9, -0.9, -0.8), "kvar": None}, {"kvar": kvar}))
    if d.rng.random() < 0.6:
        d.options["setpoints"] = "model"


@feature(4)
def priority(d):
    d.edit(d.inverter(), d.some("WattPriority=yes", "PFPriority=yes"))


@feature(4)
def thresholds(d):
    device = d.inverter()
    low = d.one(5, 10, 20)
    own = f"%CutOut={low} %CutIn={low + d.one(0, 5)}", "VarFollowInverter=yes"
    d.edit(device, d.some(*own, d.one("%PMinNoVars=10", "%PMinNoVars=5 %PMinkvarMax=30")))
    if d.options["mode"] not in ("pf", "q", "voltvar"):
        d.add("refusable", device.name)


@feature(3)
def inverter_model(d):
    band = f"VMinpu={d.between(0.9, 0.98)}", f"VMaxpu={d.between(1.02, 1.1)}"
    d.edit(d.inverter(), d.some("Model=2", *band, "Balanced=yes", "LimitCurrent=yes", "%R=1 %X=20"))


@feature(3)
def stored_energy(d):
    unit = d.storage()
    losses = "%EffCharge=85 %EffDischarge=92", f"%IdlingkW={d.one(0, 3)}", "%kWRated=80"
    d.edit(unit, d.some(*losses))
    if unit.kw <= 0:
        d.edit(unit, d.one(f"%Reserve=30 kWhStored={2.5 * unit.rated_kw}", "%Stored=20"))
    elif d.rng.random() < 0.5:
        d.edit(unit, d.one("%Stored=100", "%Stored=99"))


@feature(3)
def storage_dispatch(d):
    unit, series = d.storage(), d.clock()
    rates = f"%Charge={d.between(20, 60)} %Discharge={d.between(20, 60)}"
    triggers = "DischargeTrigger=0.8 ChargeTrigger=0.7 TimeChargeTrig=-1"
    rule = d.one("follow", "default", "loadlevel", "price", "external")
    if rule == "price":
        prices(d)
    if rule == "loadlevel":
        load_level(d)
    shape = d.shape(-0.6, 0.6) if rule == "follow" else d.shape(0.5, 1)
    state = f"State={d.one('charging', 'discharging', 'idling')}"
    d.edit(unit, rates, state, f"DispMode={rule} {series}={shape}", triggers * (rule != "follow"))


def prices(d):
    curve = d.shape(0.5, 1, kind="PriceShape", key="Price")
    d.run(d.one(*[f"Set PriceCurve={curve}"] * 3, f"Set PriceSignal={d.between(0.5, 1)}"))


def load_level(d):
    if d.rng.random() < 0.7:
        d.run(f"Set DefaultDaily={d.shape(0.5, 1)} DefaultYearly={d.shape(0.5, 1)}")


# Generators


@feature(3)
def generator_dispatch(d):
    unit, rule = d.generator(), d.one("price", "loadlevel")
    d.clock()
    (prices if rule == "price" else load_level)(d)
    d.edit(unit, f"DispMode={rule} DispValue=0.7", d.one("", "", "ForceOn=yes"))


@feature(2)
def generator_shape(d):
    unit = d.generator()
    shape = d.shape(0.4, 1, d.one("", f"QMult={d.values(0.4, 1)}"))
    d.edit(unit, f"{d.clock()}={shape}", d.one("", "", "Status=fixed", "DutyStart=1"))


@feature(3)
def generator_model(d):
    unit = d.change("generators", d.generator(), model=d.one(1, 2, 3, 4, 5, 7))
    band = f"VMinpu={d.between(0.9, 0.98)}", f"VMaxpu={d.between(1.02, 1.1)}"
    d.edit(unit, d.some(*band, "Balanced=yes", f"kvar={unit.kw / 5}"))
    if unit.kva and d.rng.random() < 0.3:
        d.edit(unit, f"MVA={unit.kva / 1e3}")
    if unit.model == 3:
        d.edit(unit, f"Vpu=1.01 Maxkvar={unit.kw / 3} Minkvar={-unit.kw / 3} PVFactor=0.1")
        d.add("refusable", unit.name)


@feature(1)
def fuel(d):
    unit = d.generator()
    left = d.one("%Fuel=100", "%Fuel=10", "%Fuel=10 Refuel=yes")
    d.edit(unit, f"UseFuel=yes FuelkWh={100 * unit.kw} %Reserve=20 {left}")
    d.clock()


# Regulators and capacitors


@feature(5)
def regulator_rules(d):
    amps = round(3 * d.size_kw / d.feeder.kv, 2)
    compensation = d.one(f"R={d.between(1, 4)} X={d.between(0, 4)}", f"LDC_Z={d.between(1, 4)}")
    own = d.some(
        d.one(
            f"CTPrim={amps} {compensation}", f"Bus=b2.1 RemotePTRatio={d.feeder.kv / 0.20785:.6g}"
        ),
        f"Delay={d.one(5, 45)} TapDelay=3",
        f"MaxTapChange={d.one(0, 1, 3)}",
        "InverseTime=yes",
        f"VLimit={d.between(123, 126)}",
        "TapWinding=2",
        f"TapNum={d.one(-3, 2)}",
    )
    names = d.regulator()
    own = own.replace("Bus=b2.1", "Bus=b2") if len(names) == 1 else own
    for phase, name in enumerate(names, start=1):
        d.edit(name, own.replace("b2.1", f"b2.{phase}"))
        d.add("refusable", *[name] * ("VLimit" in own or "MaxTapChange=0" in own))
    if len(names) == 1:
        second = 1 if "Bus=" in own else 2  # Of a remote bus, OpenDSS reads only one phase.
        d.edit(names[0], f"PTPhase={d.one(1, second, 'max', 'min')}")
        d.edit(
            names[0].replace("RegControl", "Transformer"),
            d.one("", "Wdg=2 NumTaps=16", "Wdg=2 MaxTap=1.05 MinTap=0.95 NumTaps=16"),
        )


@feature(2)
def reverse_power(d):
    threshold = f"RevThreshold={d.between(0.05, 0.5) * d.size_kw:.5g} RevDelay={d.one(5, 60)}"
    own = d.one("Reversible=yes RevNeutral=yes", "Reversible=yes Cogen=yes", "Cogen=yes")
    reverse = f"RevVReg={d.between(118, 123)} RevBand=3 {d.one('RevR=1 RevX=1', 'Rev_Z=1')}"
    for name in d.regulator():
        d.edit(name, own, threshold, reverse)
        d.add("refusable", name)


@feature(5)
def capacitor_rules(d):
    bank, size_kw = d.capacitor(), d.size_kw
    amps, kw = d.between(0.5, 1.5) * size_kw / d.feeder.kv, d.between(-0.5, 1) * size_kw
    kvar = d.between(0.1, 0.4) * size_kw
    rule = d.one(
        f"Type=current CTRatio=1 CTPhase={d.one(1, 2, 'avg', 'max')} "
        f"OnSetting={amps:.5g} OffSetting={amps / 2:.5g}",
        f"Type=kvar OnSetting={kvar:.5g} OffSetting={kvar - 1.4 * bank.kvar:.5g}",
        "Type=pf OnSetting=0.9 OffSetting=-0.9 pctMinkvar=60",
        "Type=time OnSetting=8 OffSetting=17",
        f"PTPhase={d.one('avg', 'max', 'min')}",
        f"VBus={d.line().end}",
    )
    rule += " Terminal=1" * (rule.startswith("Type") and kw < size_kw)
    override = "VoltOverride=yes VMin=115 VMax=125"
    delays = f"Delay={d.one(5, 40)}", f"DelayOff={d.one(5, 40)}", "DeadTime=30"
    d.run("MakeBusList")
    d.edit("CapControl.cap", rule, d.some(override, *delays))
    if d.rng.random() < 0.3:
        d.edit("Capacitor.cap", d.one("NumSteps=2", "NumSteps=3 States=[1 0 0]", "States=[0]"))


@feature(1)
def capacitor_on_a_schedule(d):
    d.capacitor()
    d.clock()
    signal = d.new("LoadShape", f"NPts=24 Interval=1 Mult={[d.one(0, 1) for _ in range(24)]}")
    d.edit("CapControl.cap", f"Type=follow ControlSignal={signal}")
    d.add("refusable", "CapControl.cap")


# Other controls


def _exactly(d):
    """OpenDSS's usual tolerances stop short of the curves."""
    return (
        "DeltaQ_Factor=0.2 DeltaP_Factor=0.2 VoltageChangeTolerance=1e-8 "
        "VarChangeTolerance=1e-7 ActivePChangeTolerance=1e-7"
    )


def _volt_var(d):
    return d.curve((0.5, 0.4), (0.93, 0.4), (0.99, 0), (1.01, 0), (1.07, -0.4), (1.5, -0.4))


def _volt_watt(d):
    return d.curve((0.5, 1), (1.03, 1), (1.09, 0.2), (1.5, 0.2))


def _governed(d):
    """The PV system that a control of the model is to govern."""
    d.add("settings", "Set MaxControlIter=2000")
    if d.rng.random() < 0.6:
        d.options["setpoints"] = "model"
    return d.pv()


@feature(4)
def inverter_control(d):
    pv, var = _governed(d), f"VVC_Curve1={_volt_var(d)}"
    var += f" RefReactivePower={d.one('VARMAX', 'VARAVAL')} Voltage_CurveX_Ref=rated"
    watt = f"VoltWatt_Curve={_volt_watt(d)} VoltWattYAxis={d.one('PMPPPU', 'KVARatingPU')}"
    rule = d.one(
        *[f"Mode=voltvar {var}"] * 3, f"Mode=voltwatt {watt}", f"CombiMode=VV_VW {var} {watt}"
    )
    listed = d.one(f"DERList=[{pv.name}]", f"PVSystemList=[{pv.name.partition('.')[2]}]")
    name = d.new("InvControl", listed, rule, _exactly(d))
    if d.rng.random() < 0.15:
        pace = d.one(
            "RateOfChangeMode=LPF LPFTau=1e-6", "RateOfChangeMode=RiseFall RiseFallLimit=1e6"
        )
        d.edit(f"InvControl.{name}", d.one(pace, pace, "ControlModel=1"))
        d.add("held", f"InvControl.{name}")
    if pv.at.delta or pv.at.neutral:
        d.add("resting", f"InvControl.{name}")


@feature(2)
def other_inverter_control(d):
    if any("InvControl" in each for each in d.feeder.edits):
        return
    pv = _governed(d)
    var, volts = f"VVC_Curve1={_volt_var(d)}", 1e3 * d.feeder.kv / math.sqrt(3)
    dynamic = "DbVMin=0.98 DbVMax=1.02 ArGraLowV=5 ArGraHiV=5 DynReacAvgWindowLen=2s"
    rule = d.one(
        f"Mode=wattpf WattPF_Curve={d.curve((0, 1), (0.3, -0.99), (1.2, -0.9))}",
        f"Mode=wattvar WattVar_Curve={d.curve((0, 0), (0.3, 0), (1.2, -0.4))}",
        f"Mode=dynamicreaccurr {dynamic}",
        f"Mode=voltvar {var} Hysteresis_Offset=-0.01",
        f"Mode=voltvar {var} MonBus=[b1.1] MonBusesVBase=[{volts:.8g}] MonVoltageCalc=max",
        f"Mode=voltvar {var} Voltage_CurveX_Ref=ravg AvgWindowLen=2s",
        f"Mode=voltwatt VoltWatt_Curve={_volt_watt(d)} VoltWattYAxis=PAvailablePU",
        "Mode=AVR VSetPoint=1.0",
        None,
        None,
    )
    if rule:
        name = "InvControl." + d.new("InvControl", f"DERList=[{pv.name}]", rule, _exactly(d))
    else:
        own = "VReg=1 Slope=10 VRegTau=0 QBias=0 VRegMin=0.95 VRegMax=1.05 QMaxLead=0.4 QMaxLag=0.4"
        listed = d.one(f"DERList=[{pv.name}]", f"PVSystemList=[{pv.name.partition('.')[2]}]")
        more = d.some("PreferQ=yes", "TResponse=0")
        name = "ExpControl." + d.new("ExpControl", listed, own, "DeltaQ_Factor=0.2", more)
    d.add("resting", name)
    d.add("held", name)


@feature(1)
def storage_under_inverter_control(d):
    unit, rising = d.storage(), d.curve((0.5, 0.2), (0.92, 0.2), (0.98, 1), (1.5, 1))
    watt = f"Mode=voltwatt VoltWatt_Curve={_volt_watt(d)} VoltWattCH_Curve={rising}"
    rule = d.one(watt, f"Mode=voltvar VVC_Curve1={_volt_var(d)} RefReactivePower=VARMAX")
    name = d.new("InvControl", f"DERList=[{unit.name}]", rule, _exactly(d))
    d.add("settings", "Set MaxControlIter=2000")
    d.add("resting", f"InvControl.{name}")
    d.add("held", unit.name)


@feature(2)
def storage_controller(d):
    unit, kw = d.storage(), d.between(0, 1) * d.size_kw
    rule = d.one(
        f"ModeDischarge=peakshave kWTarget={kw:.5g} %kWBand=5",
        f"ModeCharge=peakshavelow kWTarget={kw + 2 * d.size_kw:.5g} kWTargetLow={-kw:.5g}",
        "ModeDischarge=time TimeDischargeTrigger=12 %RatekW=40 TimeChargeTrigger=3 %RateCharge=30",
    )
    listed = f"ElementList=[{unit.name.partition('.')[2]}] Weights=[1] %Reserve=20"
    # With `avg` or `max`, plain OpenDSS does not always give one script the same power.
    d.hold("StorageController", "Element=Line.to_b1 Terminal=1 MonPhase=1", listed, rule)


@feature(1)
def generator_dispatcher(d):
    unit = d.generator()
    limits = f"kWLimit={d.size_kw / 2} kWBand={20 * d.size_kw} kvarLimit={d.size_kw / 4}"
    listed = f"GenList=[{unit.name.partition('.')[2]}] Weights=[1]"
    d.hold("GenDispatcher", "Element=Line.to_b1 Terminal=1", limits, listed)


@feature(2)
def protection(d):
    line, amps = d.line(), 40 * d.size_kw / d.feeder.kv
    switched = f"SwitchedObj={line.name} SwitchedTerm=1"
    both = f"MonitoredObj={line.name} MonitoredTerm=1 {switched}"
    curve = d.new("TCC_Curve", "NPts=2 C_Array=[1.5 10] T_Array=[10 0.1]")
    trips = f"PhaseTrip={amps:.5g} GroundTrip={amps:.5g} Normal=closed State=closed"
    kind, own = d.one(
        ("Fuse", f"{both} FuseCurve={curve} RatedCurrent={amps:.5g} Delay=0.1"),
        ("Recloser", f"{both} PhaseFast={curve} PhaseDelayed={curve} {trips}"),
        ("Relay", f"{both} Type=current PhaseCurve={curve} GroundCurve={curve} {trips}"),
        ("SwtControl", f"{switched} Normal=closed State=closed Delay=0 Lock=no"),
    )
    d.hold(kind, own)


@feature(1)
def meters(d):
    at = f"Element={d.line().name} Terminal=1"
    d.new(*d.one(("Monitor", at, "Mode=1"), ("EnergyMeter", at), ("Sensor", at, "kVBase=1")))


@feature(1)
def grid_forming(d):
    if d.has_clock:  # A time series can take it out of that mode.
        return
    kind, own = d.one(("Storage", "kWRated=1 kWhRated=9 kW=0.5"), ("PVSystem", "Pmpp=1"))
    at = f"Bus1={d.line().end} Phases=3 Conn=delta kV={d.feeder.kv} kVA={d.size_kw / 50}"
    name = d.new(kind, at, own, "ControlMode=GFM", d.one("", "AmpLimit=50 AmpLimitGain=0.5"))
    d.add("held", f"{kind}.{name}")


# Any element


@feature(2)
def disabled_twin(d):
    usual = ("Load", "PVSystem", "Line", "Transformer", "RegControl", "Vsource")
    elements = [each for each in d.objects() if each[0] not in (*_DATA, "GICsource", "InvControl")]
    kind, name = d.one(*[each for each in elements if each[0] not in usual] * 9, *elements)
    d.new(kind, f"Like={name} Enabled=no")


@feature(2)
def base_frequency(d):
    elements = [each for each in d.objects() if each[0] not in _DATA]
    kind, name = d.one(*[each for each in elements if each[1][0] == "x"] * 9, *elements)
    is_branch = kind in ("Line", "Transformer", "Reactor")
    d.edit(
        f"{kind}.{name}",
        f"BaseFreq={d.one(50, 60) if is_branch else 50 if d.feeder.opening else 60}",
    )


@feature(1)
def ratings(d):
    d.options["thermal"] = True
    if d.rng.random() < 0.3:
        d.run(f"Set %Normal={d.one(70, 90)}")
        return
    rated = ("Line", "Transformer", "LineCode", "XfmrCode", "LineGeometry")
    for kind, name in d.objects(*rated, "WireData", "CNData", "TSData"):
        d.edit(f"{kind}.{name}", "Seasons=2 Ratings=[1e5 2e5]")
    d.run(f"Set SeasonSignal={d.curve((0, 0), (24, 1))} SeasonRating=yes")
    d.add("held", "SeasonRating")


# The solution's settings


@feature(5)
def solver_settings(d):
    accuracy = d.one("Tolerance=1e-4 MaxIterations=15", "MinIterations=1", "MinIterations=4")
    others = "Algorithm=newton", "NeglectLoadY=yes", "AllowDuplicates=yes", "Trapezoidal=yes"
    d.add("settings", f"Set {d.some(accuracy, *others)}")


@feature(3)
def control_mode(d):
    d.one(d.regulator, d.capacitor)()
    mode = d.one("time", "event", "multirate", "off", "static")
    d.add("settings", f"Set ControlMode={mode}")
    if mode == "off":  # Then no control has a reaction to be followed.
        d.set(held=tuple(name for name in d.feeder.held if not re.search(_CONTROLS, name)))


@feature(1)
def admittance_loads(d):
    d.add("settings", "Set LoadModel=admittance")
    # These have no law of constant impedance that is the same as their admittance.
    d.add("refusable", *map(".".join, d.objects("Storage", "IndMach012", "VCCS")))
    d.add("refusable", *(each.name for each in d.feeder.generators if each.model == 3))


@feature(1)
def no_voltage_bases(d):
    d.set(has_bases=False)


# The product's other options


@feature(3)
def resource_table(d):
    feeder, rows = d.feeder, []
    for each in (*feeder.loads, *feeder.pvs, *feeder.storages):
        row = {"name": each.name}
        if each in feeder.loads:
            row |= d.one({}, {"flex": 0.7})
        elif d.options["mode"] in ("pf", "q", "voltvar"):
            row |= d.one({}, {"mode": d.one("pf", "q", "voltvar")})
        rows.append(row | {"takes_part": not rows or d.rng.random() < 0.7})
    d.options["resources"] = rows


@feature(2)
def shape_of_the_range(d):
    d.options |= d.one(
        {"symmetric": True},
        {"up_weight": d.one(0.1, 0.9)},
        {"min_power_factor": 0.8, "max_reactive_share": 0.6},
        {"duration_s": 3600},
        {"prove": True},
    )


@feature(2)
def other_limits(d):
    if "temporary_limits" not in d.options:
        d.options |= d.one(
            {"v_min_pu": 0.9, "v_max_pu": 1.1}, {"v_min_pu": 0.94}, {"v_max_pu": 1.03}
        )


@feature(4)
def other_engine(d):
    """The judge's engine stays the same, so leave out what the two do not read alike."""
    unlike = "Type=follow|Interpolation|ControlModel|LongLine|Like=|GenDisp.*Weights"
    if not (re.search(unlike, d.feeder.script()) or "InvControl" in str(d.feeder.resting)):
        d.options["engine"] = "py-dss-interface"
        for unit in d.feeder.storages:  # Only one engine draws these from the grid.
            d.edit(unit, "%IdlingkW=0")
