"""The currents of lines and transformers, as shares of their ratings."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from dss_flexbound.core.arrays import Bools, Complexes, Floats, Ints
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import GROUND, Network
from dss_flexbound.core.settings.options import Options
from dss_flexbound.core.terms import Condition, Kind
from dss_flexbound.opendss.controls.positions import Controls
from dss_flexbound.opendss.engines.engine import Engine, Wirings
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


class _Rated(NamedTuple):
    """A row for each conductor that has a rating. Its loading is |matrix·V| / `RATED`."""

    element: Ints
    """As a position among all lines and transformers."""
    by_default: Bools
    is_far: Bools
    """Whether it is at a line's second end."""
    matrix: csr_array
    shunt: csr_array
    """At such an end, the same for the difference between the two."""

    def only(self, rows: Bools | Ints) -> "_Rated":
        return _Rated._make(column[rows] for column in self)

    @staticmethod
    def joined(parts: Sequence["_Rated"]) -> "_Rated":
        """In the order of the elements."""
        *columns, matrices, shunts = zip(*parts, strict=True)
        element, by_default, is_far = map(np.concatenate, columns)
        rated = _Rated(element, by_default, is_far, vstack(matrices, "csr"), vstack(shunts, "csr"))
        return rated.only(np.argsort(element, kind="stable"))


class Currents(Reader):
    """Without `thermal`, its rows are not watched. Only what a control changes is read again."""

    quantities = (CURRENT, AT_DEFAULT_RATING)

    def __init__(self, engine: Engine, layout: Layout, controls: Controls) -> None:
        super().__init__(engine, layout, controls)
        self._known: dict[str, _Rated] = {}
        """By choice of ratings."""
        self._unrated: dict[str, list[str]] = {}
        self._reconfigured: set[str] = set()

    @cached_property
    def _names(self) -> list[str]:
        return [name for kind in _KINDS for name in self._engine.elements(kind)]

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name.lower(): k for k, name in enumerate(self._names)}

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        self._reconfigured |= self._controls.reconfigured() & self._position.keys()
        moving = sorted(map(self._position.__getitem__, self._reconfigured))
        rated = self._all(options.ratings)
        if moving:
            fixed = rated.only(~np.isin(rated.element, moving))
            rated = _Rated.joined([fixed, self._read_again(moving, options.ratings)])
        differs = np.abs(rated.shunt @ network.volts) >= RATED * _SAME_AT_BOTH_ENDS
        rated = rated.only(~rated.is_far | np.isin(rated.element, rated.element[differs]))
        groups = [
            self._group(quantity, rated.only(rows), moving, options)
            for quantity, rows in (
                (CURRENT, ~rated.by_default),
                (AT_DEFAULT_RATING, rated.by_default),
            )
            if rows.any()
        ]
        if not options.thermal:
            return groups, []
        rule = "" if options.strict else ", and may get no worse"
        over, unrated = overloads(groups, network.volts), self._unrated[options.ratings]
        return groups, [
            *overload_note(f"Already overloaded{rule}", over, "loosened_limits"),
            *note("Current not watched, because the rating is zero", unrated, "unwatched"),
        ]

    def _group(
        self, quantity: Quantity, rated: _Rated, moving: list[int], options: Options
    ) -> Group:
        names = tuple(self._names[k] for k in rated.element.tolist())
        changing = {*moving} & {*rated.element.tolist()}
        tapped = sorted(k for k in changing if self._names[k].startswith("Transformer."))

        def after_taps(volts: Complexes) -> Floats:
            """A tap changes its transformer's admittance."""
            values = np.abs(rated.matrix @ volts)
            if tapped:
                now = self._read_again(tapped, options.ratings)
                values[np.isin(rated.element, tapped)] = np.abs(now.matrix @ volts)
            return values

        return Group(
            quantity=quantity,
            names=names,
            matrix=rated.matrix,
            lower=np.full(len(names), _NO_LIMIT),
            upper=np.full(len(names), RATED),
            unit=1 / RATED,
            after_taps=after_taps,
            is_watched=options.thermal,
            question=lambda row: ("In amperes.", [f"Select {quoted(names[row])}", "Currents"]),
        )

    def _all(self, ratings: str) -> _Rated:
        if ratings not in self._known:
            engine, parts, unrated = self._engine, [], []
            for kind in _KINDS:
                wirings, amps = engine.wirings(kind), None
                if kind == "Line" and wirings.names:
                    amps = engine.numbers(kind, engine.elements(kind), _LINE_AMPS[ratings][0])[0]
                rated, lacking = self._rate(wirings, ratings, amps)
                parts.append(rated)
                unrated += lacking
            self._known[ratings], self._unrated[ratings] = _Rated.joined(parts), unrated
        return self._known[ratings]

    def _read_again(self, elements: list[int], ratings: str) -> _Rated:
        found = [self._engine.wiring(self._names[k]) for k in elements]
        counts = [(each.phases, each.nodes.shape[1], each.nodes.size) for each in found]
        phases, conductors, sizes = np.array(counts).T
        nodes = np.concatenate([each.nodes.ravel() for each in found])
        admittance = np.concatenate([each.admittance.ravel(order="F") for each in found])
        names = [self._names[k] for k in elements]
        wirings = Wirings(names, phases, conductors, sizes, nodes, admittance)
        return self._rate(wirings, ratings)[0]

    def _rate(
        self, wirings: Wirings, ratings: str, line_amps: Floats | None = None
    ) -> tuple[_Rated, list[str]]:
        """The energised conductors that have a rating, and the live elements that have none.

        `line_amps` are the ratings, if these are all lines and those have been read.
        """
        names, sizes = wirings.names, wirings.sizes
        if line_amps is None:
            shapes = zip(names, wirings.phases, wirings.conductors, sizes, strict=True)
            found = [_ratings(self._engine, *each, ratings) for each in shapes]
            amps = np.array([each for own, _ in found for each in own], dtype=float)
            by_default = np.array([flag for _, flag in found], dtype=bool)
        else:
            amps, by_default = np.repeat(line_amps, sizes), line_amps == _LINE_AMPS[ratings][1]

        owner, start = np.repeat(np.arange(len(names)), sizes), sizes.cumsum() - sizes
        nodes = self._layout.renumbered[wirings.nodes]
        of_entry = np.repeat(np.arange(len(names)), sizes**2)
        place = np.arange(len(of_entry)) - ((sizes**2).cumsum() - sizes**2)[of_entry]
        column, row = start[of_entry] + np.divmod(place, sizes[of_entry])
        kept = (amps[row] > 0) & (nodes[column] != GROUND) & (wirings.admittance != 0)
        row, column = row[kept], column[kept]
        entries = RATED * wirings.admittance[kept] / amps[row]
        matrix = csr_array((entries, (row, nodes[column])), (len(amps), len(self._layout.names)))

        rows, half = np.arange(len(amps)), sizes[owner] // 2
        is_line = np.array([name.startswith("Line.") for name in names], dtype=bool)
        is_far = is_line[owner] & (rows - start[owner] >= half)
        shunt = csr_array((matrix + matrix[rows - half * is_far]).multiply(is_far[:, None]))
        element = np.array([self._position[name.lower()] for name in names], dtype=int)
        rated = _Rated(element[owner], by_default[owner], is_far, matrix, shunt)
        unrated = np.setdiff1d(owner[nodes != GROUND], owner[amps > 0])
        return rated.only(np.diff(matrix.indptr) > 0), [names[k] for k in unrated.tolist()]


def _ratings(
    engine: Engine, name: str, phases: int, conductors: int, size: int, ratings: str
) -> tuple[list[float], bool]:
    """In amperes for each conductor of all terminals, or 0; and whether they are OpenDSS's default.

    OpenDSS rates a transformer's first winding. The others may carry the same share of their kVA.
    """
    if name.startswith("Line."):
        key, default_amps = _LINE_AMPS[ratings]
        rated_amps = float(engine.properties(name, key)[0] or 0)
        return [rated_amps] * size, rated_amps == default_amps
    key, default_share = _NAMEPLATE_SHARE[ratings]
    (rated_kva,), kvas, kvs = map(numbers, engine.properties(name, key, "kvas", "kvs"))
    share, amps = rated_kva / kvas[0] if kvas[0] > 0 else 0.0, [0.0] * size
    # Only the series winding of an autotransformer carries a terminal's current.
    for winding in range(1 if name.startswith("AutoTrans.") else size // conductors):
        # Wye or delta, these are the currents of the leads, and kV is between phases.
        if phase_kv := kvs[winding] / (math.sqrt(3) if phases in (2, 3) else 1):
            first = winding * conductors
            amps[first : first + phases] = [share * kvas[winding] / phases / phase_kv] * phases
    return amps, math.isclose(share, default_share, rel_tol=1e-4)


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
