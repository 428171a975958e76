"""Seeded unbalanced feeders with so few devices that every corner can be tried, and options."""

import math
import random
from dataclasses import dataclass, replace
from functools import partial

PHASES = (1, 2, 3)
SOURCE_BUS = "src"
PHASE_KW = {0.4: 20.0, 4.16: 200.0, 12.47: 600.0}
"""By voltage level: the size of a large device on one phase."""
PADS, PAD_KW = 500, 1e-4


def _nodes(bus, nodes):
    return ".".join([bus, *map(str, nodes)])


@dataclass(frozen=True)
class Connection:
    bus: str
    phases: tuple[int, ...] = PHASES
    """Two phases stand for a single-phase device between them."""
    delta: bool = False
    neutral: int = 0

    @property
    def pairs(self):
        """The two nodes of each branch."""
        if not self.delta:
            return [(phase, self.neutral) for phase in self.phases]
        return [self.phases] if len(self.phases) == 2 else [(1, 2), (2, 3), (3, 1)]

    def branch_kv(self, kv):
        return kv if self.delta else kv / math.sqrt(3)

    def text(self, kv):
        nodes = self.phases if self.delta else (*self.phases, self.neutral)
        rated_kv = kv if len(self.pairs) == 3 else self.branch_kv(kv)
        return (
            f"bus1={_nodes(self.bus, nodes)} phases={len(self.pairs)} "
            f"conn={'delta' if self.delta else 'wye'} kV={rated_kv:.10g}"
        )


@dataclass(frozen=True)
class Load:
    name: str
    at: Connection
    kw: float
    kvar: float = 0.0
    model: int = 1
    wide: bool = False
    """Whether it keeps its model from 0.7 to 1.3 pu, and not only from 0.95 to 1.05."""

    def text(self, kv):
        band = " Vminpu=0.7 Vmaxpu=1.3" * self.wide
        powers = f"kW={self.kw} kvar={self.kvar} model={self.model}"
        return f"New {self.name} {self.at.text(kv)} {powers}{band}"


@dataclass(frozen=True)
class PV:
    name: str
    at: Connection
    kva: float
    pmpp_kw: float
    irradiance: float
    percent_pmpp: float = 100.0
    percent_cut_out: float = 20.0
    """It is the cut-in too."""
    pf: float = 1.0
    kvar: float | None = None
    """Where given, it replaces the power factor."""

    @property
    def panel_kw(self):
        return self.pmpp_kw * self.irradiance

    @property
    def cap_kw(self):
        return self.pmpp_kw * self.percent_pmpp / 100

    @property
    def kw(self):
        return min(self.panel_kw, self.cap_kw, self.kva)

    def text(self, kv):
        reactive = f"pf={self.pf}" if self.kvar is None else f"kvar={self.kvar}"
        return (
            f"New {self.name} {self.at.text(kv)} kVA={self.kva} Pmpp={self.pmpp_kw} "
            f"irradiance={self.irradiance} %Pmpp={self.percent_pmpp} {reactive} "
            f"%CutIn={self.percent_cut_out} %CutOut={self.percent_cut_out} "
            f"kvarMax={self.kva} kvarMaxAbs={self.kva}"
        )


@dataclass(frozen=True)
class Generator:
    name: str
    at: Connection
    kw: float
    pf: float
    kva: float | None
    model: int

    def text(self, kv):
        rating = f" kVA={self.kva}" if self.kva else ""
        powers = f"kW={self.kw} pf={self.pf} model={self.model}"
        return f"New {self.name} {self.at.text(kv)} {powers}{rating}"


@dataclass(frozen=True)
class Storage:
    """It can hold its present power for hours."""

    name: str
    at: Connection
    kva: float
    rated_kw: float
    kw: float
    pf: float = 1.0
    kvar: float | None = None

    def text(self, kv):
        reactive = f"pf={self.pf}" if self.kvar is None else f"kvar={self.kvar}"
        return (
            f"New {self.name} {self.at.text(kv)} kWRated={self.rated_kw} kVA={self.kva} "
            f"kvarMax={self.kva} kvarMaxAbs={self.kva} kWhRated={8 * self.rated_kw} %Stored=60 "
            f"kW={self.kw} {reactive}"
        )


@dataclass(frozen=True)
class Line:
    """It has no charging current, so both ends carry the same."""

    name: str
    start: str
    end: str
    r_ohm: float
    x_ohm: float
    coupling: float = 0.0
    """The mutual reactance as a share of its own; the mutual resistance has half that share."""
    amps: float = 1e4
    neutrals: tuple[int, ...] = ()
    """The nodes at the two ends of a fourth wire."""

    def text(self):
        count = 4 if self.neutrals else 3

        def matrix(own, share):
            # Wires that lie further apart are coupled less, which unbalances the line.
            rows = (
                [own * (share * 0.9 ** (i - j - 1) if j < i else 1) for j in range(i + 1)]
                for i in range(count)
            )
            return "[" + " | ".join(" ".join(f"{z:.6g}" for z in row) for row in rows) + "]"

        return (
            f"New {self.name} phases={count} bus1={_nodes(self.start, PHASES + self.neutrals[:1])} "
            f"bus2={_nodes(self.end, PHASES + self.neutrals[1:])} length=1 "
            f"rmatrix={matrix(self.r_ohm, self.coupling / 2)} "
            f"xmatrix={matrix(self.x_ohm, self.coupling)} cmatrix={matrix(0, 0)} "
            f"normamps={self.amps} emergamps={1.25 * self.amps}"
        )


@dataclass(frozen=True)
class Regulator:
    """Its rating is far above any current, so only lines bind."""

    start: str
    end: str
    ganged: bool
    target_volts: float
    band_volts: float
    name: str = "reg"

    def text(self, kv):
        phase_kv, commands = kv / math.sqrt(3), []
        for k, phases in enumerate([PHASES] if self.ganged else [(1,), (2,), (3,)], start=1):
            rated_kv, kva = (
                kv if self.ganged else phase_kv,
                20 * PHASE_KW.get(kv, 600.0) * len(phases),
            )
            commands += [
                f"New Transformer.{self.name}{k} phases={len(phases)} XHL=0.5 %LoadLoss=0.1 "
                f"buses=[{_nodes(self.start, phases)} {_nodes(self.end, phases)}] "
                f"kVs=[{rated_kv:.10g} {rated_kv:.10g}] kVAs=[{kva} {kva}]",
                f"New RegControl.{self.name}{k} transformer={self.name}{k} winding=2 "
                f"vreg={self.target_volts} band={self.band_volts} ptratio={phase_kv / 0.12:.10g}",
            ]
        return "\n".join(commands)


@dataclass(frozen=True)
class Capacitor:
    """It is switched by the voltage of one phase at the end of its line."""

    line: Line
    kvar: float
    phase: int
    on_volts: float
    off_volts: float

    def text(self, kv):
        return (
            f"New Capacitor.cap bus1={self.line.end} phases=3 kV={kv} kvar={self.kvar}\n"
            f"New CapControl.cap capacitor=cap element={self.line.name} terminal=2 type=voltage "
            f"PTphase={self.phase} ptratio={kv / math.sqrt(3) / 0.12:.10g} "
            f"ON={self.on_volts} OFF={self.off_volts}"
        )


@dataclass(frozen=True)
class Feeder:
    kv: float
    source_pu: float
    lines: tuple[Line, ...]
    loads: tuple[Load, ...] = ()
    pvs: tuple[PV, ...] = ()
    regulator: Regulator | None = None
    capacitor: Capacitor | None = None
    generators: tuple[Generator, ...] = ()
    second_regulator: Regulator | None = None
    source_ohm: complex = 1e-5j
    pads: int = 0
    """Loads of 0.1 W on short spurs at the source, which change nothing but the feeder's size."""
    storages: tuple[Storage, ...] = ()
    edits: tuple[str, ...] = ()
    """Any commands, to follow the elements. Only the judge of `delivered` can follow them."""
    settings: tuple[str, ...] = ()
    """More of them, to come just before the last `Solve`."""
    features: tuple[str, ...] = ()
    """What they are about, in words."""
    levels: tuple[tuple[str, float], ...] = ()
    """The buses at another level than `kv`, and theirs."""
    unearthed: tuple[str, ...] = ()
    """The buses whose voltages count between phases."""
    opening: tuple[str, ...] = ()
    """Commands that precede the circuit."""
    has_bases: bool = True
    series: str = "daily"
    """The mode of the time series that leads to the option `hour`."""
    held: tuple[str, ...] = ()
    """What a range cannot follow, so that its terms must name it."""
    resting: tuple[str, ...] = ()
    """The controls that act at the operating point, and not on a dispatch or an error."""
    refusable: tuple[str, ...] = ()
    """What may be refused, by name."""
    refused: tuple[str, ...] = ()
    """What must be."""

    @property
    def inverters(self):
        return (*self.pvs, *self.generators, *self.storages)

    @property
    def is_plain(self):
        """Whether the fields alone say what the devices do."""
        return not (self.storages or self.edits or self.settings or self.opening)

    def kv_at(self, bus):
        return dict(self.levels).get(bus, self.kv)

    def _padding(self, lumped):
        kv = self.kv / math.sqrt(3)
        for phase in PHASES if self.pads else ():
            own, at = range(phase - 1, self.pads, 3), f"{SOURCE_BUS}.{phase}"
            rest = f"phases=1 kV={kv:.10g} pf=1"
            if lumped:
                yield f"New Load.pad{phase} bus1={at} {rest} kW={len(own) * PAD_KW}"
                continue
            for k in own:
                yield (
                    f"New Line.pad{k} phases=1 bus1={at} bus2=pad{k}.{phase} length=1 "
                    f"rmatrix=[{kv**2:.6g}] xmatrix=[0] cmatrix=[0]"
                )
                yield f"New Load.pad{k} bus1=pad{k}.{phase} {rest} kW={PAD_KW}"

    def script(self, *, lumped=False):
        """If `lumped`, the pads of a phase are one load. They drop 1e-7 pu on their spurs."""
        controls = (self.regulator, self.second_regulator, self.capacitor)
        ohm = self.source_ohm
        levels = dict.fromkeys([self.kv, *dict(self.levels).values()])
        commands = [
            "Clear",
            *self.opening,
            f"New Circuit.tiny bus1={SOURCE_BUS} basekv={self.kv} pu={self.source_pu} "
            f"Z1=[{ohm.real:g} {ohm.imag:g}] Z0=[{2 * ohm.real:g} {ohm.imag:g}]",
            *(line.text() for line in self.lines),
            *(control.text(self.kv) for control in controls if control),
            *(each.text(self.kv_at(each.at.bus)) for each in (*self.loads, *self.inverters)),
            *self._padding(lumped),
            *self.edits,
            *[f"Set VoltageBases=[{' '.join(map(str, levels))}]"] * self.has_bases,
            "CalcVoltageBases",
            "Set Tolerance=1e-9 MaxIterations=100 MaxControlIter=100",
            *self.settings,
            "Solve",
        ]
        return "\n".join(commands) + "\n"


def draw(seed):
    """A feeder, and the keywords of `solve` to go with it."""
    rng = random.Random(seed)
    feeder = _feeder(rng)
    options = _options(rng, feeder)
    # Later additions have a stream of their own, so that each seed keeps all that it had.
    rng = random.Random(f"generators and unbalance {seed}")
    devices = (*feeder.loads, *feeder.pvs)
    if rng.random() < 0.35 and len(devices) < 5:
        generator = _generator(rng, rng.choice(devices).at, PHASE_KW[feeder.kv])
        feeder = replace(feeder, generators=(generator,))
        if rng.random() < 0.85:
            options["generators"] = "*"
    if rng.random() < 0.25:
        options["max_unbalance"] = rng.choice([0.005, 0.01, 0.02])
    return feeder, options | _levers(random.Random(f"levers {seed}"), feeder, options)


def draw_with_boundary(seed):
    """The same with a limit on the boundary's kvar, and half the time behind a weak source."""
    (feeder, options), rng = draw(seed), random.Random(f"boundary {seed}")
    size_kw = PHASE_KW[feeder.kv]
    if rng.random() < 0.5:
        x_ohm = between(rng, 0.005, 0.04) * 1e3 * feeder.kv**2 / 3 / size_kw
        feeder = replace(feeder, source_ohm=complex(x_ohm / 5, x_ohm))
        options["ignore"] = SOURCE_BUS  # The judge does not watch it.
    share = rng.choice([0, 0.001, 0.02, 0.05, 0.05, 0.1, 0.1, 0.2, 0.2, 0.5])
    return feeder, options | {"max_boundary_kvar": share * size_kw}


def draw_with_curves(seed):
    """The same in a standard's mode, and often with limits that reach into volt-watt."""
    rng = random.Random(f"curves {seed}")
    feeder, options = (draw_with_boundary if rng.random() < 0.15 else draw)(seed)
    options["mode"] = rng.choice(["ieee1547a", "ieee1547b", "as4777a"])
    options["volt_watt"] = rng.choice(["standard", "on", "on", "off"])
    if rng.random() < 0.2:
        options["volt_var_points"] = ((0.95, 0.3), (0.99, 0.0), (1.01, -0.05), (1.05, -0.5))
    if rng.random() < 0.3 and options["volt_watt"] != "off":
        options["volt_watt_points"] = ((1.02, 1.0), (1.04, 0.7), (1.06, 0.2))
    if rng.random() < 0.5 and "temporary_limits" not in options:
        options["v_max_pu"] = 1.1
    if rng.random() < 0.25:
        options["setpoints"] = "model"
    return feeder, options


def padded(draw):
    """The same draw on a feeder that counts as large."""
    return partial(_draw_padded, draw)


def _draw_padded(draw, seed):
    feeder, options = draw(seed)
    return replace(feeder, pads=PADS), options


def _levers(rng, feeder, options):
    levers = {}
    if rng.random() < 0.25 and "strict" not in options:
        levers["allowance"] = rng.choice([0.002, 0.005, 0.02])
    if options.get("controls") == "live":
        if rng.random() < 0.4:
            levers["temporary_limits"] = rng.choice([(0.917, 1.058), (0.94, 1.05), (0.9, 1.1)])
    elif rng.random() < (0.6 if feeder.regulator or feeder.capacitor else 0.03):
        levers["controls"] = "optimal"
        if rng.random() < 0.5:
            levers["max_tap_steps"] = rng.choice([0, 1, 2, 4])
    return levers


def draw_controlled(seed):
    """A feeder with a ganged regulator and a capacitor, and half the time a second regulator."""
    rng = random.Random(f"controlled {seed}")
    while not ((feeder := _feeder(rng)).regulator and feeder.capacitor):
        pass
    # The solver keeps a margin from loads that jump, which a search for the widest range does not.
    feeder = replace(feeder, loads=tuple(replace(load, wide=True) for load in feeder.loads))
    if rng.random() < 0.5:
        return replace(feeder, regulator=replace(feeder.regulator, ganged=True))
    # At the head of the feeder, and with a wider band, so that the two do not hunt.
    head = Regulator(SOURCE_BUS, "head", True, between(rng, 119, 125), 4, "head")
    lines = (replace(feeder.lines[0], start="head"), *feeder.lines[1:])
    return replace(feeder, lines=lines, second_regulator=head)


def _generator(rng, at, size_kw):
    kw = between(rng, 0.2, 0.8) * size_kw * len(at.pairs)
    kva = rng.choice([None, kw, 1.1 * kw, 1.4 * kw])
    return Generator(
        "Generator.g", at, kw, rng.choice([1, 1, 0.95, -0.95]), kva, rng.choice([1, 7])
    )


def between(rng, low, high):
    return float(f"{rng.uniform(low, high):.5g}")


def _feeder(rng):
    kv = rng.choice(list(PHASE_KW))
    size_kw = PHASE_KW[kv]
    regulator = None
    if rng.random() < 0.3:
        target_volts, band_volts = between(rng, 119, 124), rng.choice([2, 3, 4])
        regulator = Regulator("b1", "reg", rng.random() < 0.5, target_volts, band_volts)
    starts = {"b1": SOURCE_BUS, "b2": "reg" if regulator else "b1"}
    if rng.random() < 0.6:
        starts["b3"] = rng.choice(["b1", "b2", "b2"])
    with_neutral = set()
    if rng.random() < 0.2:
        # A regulator is earthed, so the neutral wire starts behind it.
        with_neutral = set(starts) - ({"b1"} if regulator else set())

    def connection():
        bus = rng.choice([*starts, *list(starts)[1:]])
        count, delta = rng.choice([(1, False)] * 4 + [(3, False)] * 2 + [(2, True), (3, True)])
        phases = tuple(sorted(rng.sample(PHASES, count)))
        return Connection(bus, phases, delta, 4 * (bus in with_neutral))

    count = rng.choice([3, 3, 3, 4, 4, 5])
    pv_count = rng.randint(1, min(3, count - 1))
    loads = [_load(rng, f"Load.d{k}", connection(), size_kw) for k in range(count - pv_count)]
    pvs = [_pv(rng, f"PVSystem.s{k}", connection(), size_kw) for k in range(pv_count)]

    def feeds(bus, other):
        return other == bus or (other in starts and feeds(bus, starts[other].replace("reg", "b1")))

    lines = []
    for end, start in starts.items():
        base_ohm = 1e3 * kv**2 / 3 / size_kw * (0.6 if end in with_neutral else 1)
        r_ohm = between(rng, 0.01 * base_ohm, 0.035 * base_ohm)
        x_ohm = between(rng, 0.4 * r_ohm, 2 * r_ohm)
        behind = [[each for each in kind if feeds(end, each.at.bus)] for kind in (loads, pvs)]
        usual_amps = max(*(_phase_amps(kind, kv) for kind in behind), 0.2 * size_kw / kv)
        amps = between(rng, 0.9 * usual_amps, 1.7 * usual_amps)
        neutrals = (4 * (start in with_neutral), 4) if end in with_neutral else ()
        coupling = between(rng, 0.2, 0.5)
        lines.append(Line(f"Line.to_{end}", start, end, r_ohm, x_ohm, coupling, amps, neutrals))
    capacitor = None
    if rng.random() < 0.2:
        on_volts, kvar = between(rng, 115, 119), between(rng, 0.2 * size_kw, 0.6 * size_kw)
        capacitor = Capacitor(rng.choice(lines), kvar, rng.choice(PHASES), on_volts, on_volts + 6)
    source_pu = between(rng, 0.985, 1.04)
    return Feeder(kv, source_pu, tuple(lines), tuple(loads), tuple(pvs), regulator, capacitor)


def _phase_amps(devices, kv):
    """Roughly the current that these devices cause in the busiest phase."""
    return max(
        sum(
            each.kw / len(each.at.pairs) / each.at.branch_kv(kv)
            for each in devices
            for pair in each.at.pairs
            if phase in pair
        )
        for phase in PHASES
    )


def _load(rng, name, at, size_kw):
    most_kw = size_kw * len(at.pairs) ** 0.7
    kw = between(rng, 0.25 * most_kw, 0.9 * most_kw)
    return Load(name, at, kw, between(rng, 0, 0.45 * kw), rng.randint(1, 5), rng.random() < 0.5)


def _pv(rng, name, at, size_kw):
    most_kva = size_kw * len(at.pairs) ** 0.7
    kva = between(rng, 0.5 * most_kva, 1.6 * most_kva)
    # The panels' power over the kVA: ordinary, just over or under the cut-out, near it, at it.
    sun = [(0.5, 0.9), (0.205, 0.27), (0.17, 0.198), (0.9, 0.995), (1.0, 1.15)]
    share = rng.uniform(*rng.choices(sun, [9, 4, 1, 4, 2])[0])
    # No error takes the irradiance past 1, where Pmpp would cap a system that is not curtailed.
    irradiance = between(rng, 0.5, 0.75)
    pmpp_kw = round(share * kva / irradiance, 3)
    percent = between(rng, 10 * irradiance, 80 * irradiance) if rng.random() < 0.5 else 100.0
    absorbing = [{"pf": -between(rng, 0.9, 0.98)}, {"kvar": -between(rng, 0.1 * kva, 0.4 * kva)}]
    reactive = rng.choice([{}, {}, {}, *absorbing])
    return PV(name, at, kva, pmpp_kw, irradiance, percent, **reactive)


def _options(rng, feeder):
    options = {"mode": rng.choice(["pf", "q", "voltvar"]), "load_flex": rng.choice([0.2, 0.5, 1.0])}

    def sometimes(chance, name, values):
        if rng.random() < chance:
            options[name] = rng.choice(values)

    sometimes(0.45, "load_uncertainty", [0.001, 0.05, 0.1, 0.25])
    sometimes(0.45, "sun_uncertainty", [0.05, 0.1, 0.2, 0.3])
    sometimes(0.25, "source_uncertainty", [0.002, 0.005, 0.015])
    if options.keys() & {"load_uncertainty", "sun_uncertainty"}:
        sometimes(0.45, "uncertainty_budget", [0.4, 1, 1, 1.5, 2, 2.5])
    sometimes(0.3, "thermal", [True])
    if "thermal" in options:
        sometimes(0.2, "ratings", ["emergency"])
    if feeder.regulator or feeder.capacitor:
        sometimes(0.6, "controls", ["live"])
    sometimes(0.15, "min_device_share", [0.0, 0.25, 0.6])
    sometimes(0.08, "strict", [True])
    sometimes(0.1, "reactive_reserve", [0.2, 0.44])
    sometimes(0.1, "setpoints", ["model"])
    return options
