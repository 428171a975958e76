"""The currents of lines and transformers, as shares of their ratings."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Condition, Kind
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.engines.engine import Engine
from dss_flexbound.opendss.monitored.reader import Reader
from dss_flexbound.opendss.network.layout import Layout
from dss_flexbound.opendss.notes import listed, note
from dss_flexbound.opendss.syntax import numbers, quoted

RATED = 0.05
"""What a current at its rating comes to: about as far as a voltage in pu may swing."""
_KINDS = ("Line", "Transformer", "AutoTrans")
_NO_LIMIT = -1.0
_SAME_AT_BOTH_ENDS = 2e-4
"""A line whose shunt current is below this share of its rating is watched at one end."""

# By choice of ratings: the property, and what OpenDSS puts there unasked.
_LINE_AMPS = {"normal": ("normamps", 400.0), "emergency": ("emergamps", 600.0)}
_NAMEPLATE_SHARE = {"normal": ("normhkVA", 1.1), "emergency": ("emerghkVA", 1.5)}


def _warn_of_defaults(names: Sequence[str], options: Options) -> Iterator[str]:
    lines = [name for name in dict.fromkeys(names) if name.startswith("Line.")]
    transformers = [name for name in dict.fromkeys(names) if name not in lines]
    for elements, (key, default), spell in (
        (lines, _LINE_AMPS[options.ratings], "{:g} A".format),
        (transformers, _NAMEPLATE_SHARE[options.ratings], "{:.0%} of kVA".format),
    ):
        if elements:
            more = f" and {len(elements) - 1} more" if len(elements) > 1 else ""
            yield (
                f"OpenDSS's default rating of {spell(default)} limits the range at "
                f"{elements[0]}{more}. If the true rating differs, set {key} in the model."
            )


CURRENT = Quantity(
    "current",
    ("rating", "rating"),
    place="element",
    unit="%",
    digits=1,
    columns=("max_loading", "overloads"),
    can_reverse=True,
)
AT_DEFAULT_RATING = replace(
    CURRENT,
    limits=("default_rating", "default_rating"),
    labels=("default rating", "default rating"),
    warnings=_warn_of_defaults,
)
"""The current of an element whose rating is the one that OpenDSS gives unasked."""


class Overload(NamedTuple):
    loading: float
    """As a share of the rating."""
    name: str
    by_default: bool


@dataclass(frozen=True)
class _Rated:
    """The loadings of one element's conductors are |per_volt·V[nodes]|."""

    name: str
    nodes: Ints
    per_volt: Complexes
    by_default: bool
    shunt: Complexes | None = None
    """Of a line: the same for the difference between its ends."""

    @cached_property
    def _near_end(self) -> "_Rated":
        return replace(self, per_volt=self.per_volt[: len(self.per_volt) // 2], shunt=None)

    def at(self, volts: Complexes) -> "_Rated":
        """The rows worth watching at these voltages, the last of which is that of ground."""
        if self.shunt is None or np.abs(self.shunt @ volts[self.nodes]).max() >= _SAME_AT_BOTH_ENDS:
            return self
        return self._near_end


class Currents(Reader):
    """Reading lines and transformers is slow, so each is read once."""

    quantities = (CURRENT, AT_DEFAULT_RATING)

    def __init__(self, engine: Engine, layout: Layout, controls: Controls) -> None:
        super().__init__(engine, layout, controls)
        self._known: dict[tuple[str, str], _Rated] = {}
        self._reconfigured: set[str] = set()
        self._fixed: tuple[object, list[Group]] | None = None
        """The unwatched rows that no control changes, and what they were read for."""

    @cached_property
    def _names(self) -> list[str]:
        return [name for kind in _KINDS for name in self._engine.elements(kind)]

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        self._reconfigured |= self._controls.reconfigured()
        if not options.thermal:
            return self._unwatched(network, options.ratings), []
        volts = np.append(network.volts, 0)
        found = (self._rated(name, options.ratings) for name in self._names)
        live = [each.at(volts) for each in found if each.nodes.max() != GROUND]
        groups = [
            self._following_taps(group, rated, options.ratings)
            for group, rated in _grouped(live, network.volts)
        ]
        unrated = [each.name for each in live if not len(each.per_volt)]
        rule = "" if options.strict else ", and may get no worse"
        over = overloads(groups, network.volts)
        return groups, [
            *overload_note(f"Already overloaded{rule}", over, "loosened_limits"),
            *note("Current not watched, because the rating is zero", unrated, "unwatched"),
        ]

    def _unwatched(self, network: Network, ratings: str) -> list[Group]:
        def groups_of(names: Iterable[str]) -> list[Group]:
            rated = [self._rated(name, ratings) for name in names]
            return [replace(each, is_watched=False) for each, _ in _grouped(rated, network.volts)]

        moving = self._reconfigured
        if self._fixed is None or self._fixed[0] != (ratings, moving):
            fixed = groups_of(name for name in self._names if name.lower() not in moving)
            self._fixed = (ratings, set(moving)), fixed
        return self._fixed[1] + groups_of(name for name in self._names if name.lower() in moving)

    def _following_taps(self, group: Group, elements: list[_Rated], ratings: str) -> Group:
        """A tap changes its transformer's admittance, which is then read again."""
        tapped = [
            (each, [row for row, name in enumerate(group.names) if name == each.name])
            for each in elements
            if each.name.lower() in self._reconfigured and each.name.startswith("Transformer.")
        ]

        def after_taps(volts: Complexes) -> Floats:
            values = group.measure(volts)
            for each, rows in tapped:
                per_volt = self._rated(each.name, ratings).per_volt
                live = per_volt[:, each.nodes != GROUND].any(axis=1)
                values[rows] = RATED * np.abs(per_volt[live] @ np.append(volts, 0)[each.nodes])
            return values

        return replace(group, after_taps=after_taps)

    def _rated(self, name: str, ratings: str) -> _Rated:
        if (name, ratings) not in self._known or name.lower() in self._reconfigured:
            read = _line if name.startswith("Line.") else _transformer
            self._known[name, ratings] = read(self._engine, name, self._layout.renumbered, ratings)
        return self._known[name, ratings]


def _line(engine: Engine, name: str, column: Ints, ratings: str) -> _Rated:
    rating, default_amps = _LINE_AMPS[ratings]
    amps = float(engine.properties(name, rating)[0] or 0)
    wiring = engine.wiring(name)
    nodes, rows = column[wiring.nodes.ravel()], wiring.admittance
    if amps <= 0:
        return _Rated(name, nodes, rows[:0], by_default=False)
    near, far = np.split(rows / amps, 2)
    return _Rated(name, nodes, rows / amps, amps == default_amps, shunt=near + far)


def _transformer(engine: Engine, name: str, column: Ints, ratings: str) -> _Rated:
    """OpenDSS rates the first winding. The others may carry the same share of their own kVA."""
    rating, default_share = _NAMEPLATE_SHARE[ratings]
    (rated_kva,), kvas, kvs = map(numbers, engine.properties(name, rating, "kvas", "kvs"))
    wiring = engine.wiring(name)
    nodes = column[wiring.nodes]
    windings, count = nodes.shape
    if name.startswith("AutoTrans."):  # Only the series winding carries a terminal's current.
        windings = 1
    share = rated_kva / kvas[0] if kvas[0] > 0 else 0.0
    rows = [wiring.admittance[:0]]
    for winding in range(windings):
        # Wye or delta, these are the currents of the leads, and kV is between phases.
        phase_kv = kvs[winding] / (math.sqrt(3) if wiring.phases in (2, 3) else 1)
        amps = share * kvas[winding] / wiring.phases / phase_kv
        if amps > 0:
            rows.append(wiring.admittance[winding * count :][: wiring.phases] / amps)
    by_default = math.isclose(share, default_share, rel_tol=1e-4)
    return _Rated(name, nodes.ravel(), np.concatenate(rows), by_default)


def _grouped(elements: list[_Rated], volts: Complexes) -> Iterator[tuple[Group, list[_Rated]]]:
    """Those with a rating of their own, and then those with OpenDSS's."""
    for quantity, by_default in ((CURRENT, False), (AT_DEFAULT_RATING, True)):
        if rated := [e for e in elements if len(e.per_volt) and e.by_default == by_default]:
            yield _scaled(rated, quantity, volts), rated


def _scaled(elements: list[_Rated], quantity: Quantity, volts: Complexes) -> Group:
    names = tuple(each.name for each in elements for _ in range(len(each.per_volt)))
    nodes = [each.nodes for each in elements for _ in range(len(each.per_volt))]
    rows = np.repeat(np.arange(len(nodes)), [len(each) for each in nodes])
    columns = np.concatenate(nodes)
    entries = RATED * np.concatenate([each.per_volt.ravel() for each in elements])
    kept = (columns != GROUND) & (entries != 0)
    matrix = csr_array((entries[kept], (rows[kept], columns[kept])), (len(names), len(volts)))
    energised = np.flatnonzero(np.diff(matrix.indptr))
    matrix, count, names = matrix[energised], len(energised), tuple(names[k] for k in energised)
    return Group(
        quantity=quantity,
        names=names,
        matrix=matrix,
        lower=np.full(count, _NO_LIMIT),
        upper=np.full(count, RATED),
        unit=1 / RATED,
        question=lambda row: ("In amperes.", [f"Select {quoted(names[row])}", "Currents"]),
    )


def overloads(groups: Iterable[Group], *volts: Complexes) -> list[Overload]:
    """Each conductor that passes its rating at any of these voltages."""
    found = []
    for group, at in product(groups, volts):
        loading, by_default = group.measure(at) / RATED, group.quantity is AT_DEFAULT_RATING
        over = np.flatnonzero(loading > 1).tolist()
        found += [Overload(float(loading[row]), group.names[row], by_default) for row in over]
    return found


def overload_note(remark: str, found: Iterable[Overload], kind: Kind = "overloaded") -> list[str]:
    """One note, with each element's highest loading, the worst first; or none."""
    worst: dict[str, str] = {}
    for loading, name, by_default in sorted(found, reverse=True):
        of_what = " of OpenDSS's default" * by_default
        worst.setdefault(name, f"{name} ({loading:.0%}{of_what})")
    return [Condition(f"{remark}: {listed([*worst.values()])}.", kind, worst)] if worst else []
