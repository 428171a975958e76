"""The loads and inverters of an operating point, as tables for the kernels in `currents`."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes, Floats, Ints
from dss_flexbound.core.model.plant import OperatingPoint
from dss_flexbound.core.model.reactive import ReactiveLaw
from dss_flexbound.core.modes import MODES
from dss_flexbound.powerflow import currents
from dss_flexbound.powerflow.blocks import new_blocks, pack
from dss_flexbound.powerflow.currents import CURVE_ROWS, VA_PER_KVA, DeviceTables, Loading
from dss_flexbound.powerflow.discontinuities import Jumps
from dss_flexbound.powerflow.lanes import LANES
from dss_flexbound.powerflow.reduction import ReducedNetwork
from dss_flexbound.powerflow.substitution import Injections, Slope

POWERS, INVERTERS, DERIVATIVES = 1, 3, 6
"""How many parts of a `Loading` to work out."""


class Devices:
    """All devices of an operating point, seen from their pairs of terminals.

    A frozen device takes its current at the operating point's voltage, and measures the
    projection of its voltage on that.
    """

    def __init__(
        self, point: OperatingPoint, reduced: ReducedNetwork, precision: DTypeLike, frozen: bool
    ) -> None:
        def table(values: Floats) -> Floats:
            return np.array(values, precision, order="C")

        self.precision = precision
        branches, resources, law = point.network.branches, point.resources, point.law
        self.law, self.inverters = law, point.inverters.index
        self.resource_count = len(resources.names)
        p_kw = np.r_[resources.p_kw, point.network.fixed_kva.real]
        q_kvar = np.r_[resources.q_kvar, point.network.fixed_kva.imag]
        kvar_per_kw = q_kvar / np.where(p_kw != 0, p_kw, np.inf)
        kvar_per_kw[self.inverters] = 0.0
        inverter = np.full(len(p_kw), -1, np.int64)
        inverter[self.inverters] = np.arange(len(self.inverters))

        across = reduced.incidence @ point.network.volts
        self.u0 = table(across.view(float))
        self.per_volt = table(np.repeat(1 / np.maximum(np.abs(across), 1.0), 2))
        self.jumps = jumps = Jumps.of(point, np.abs(across)[reduced.pair_of_branch])
        self._order = order = np.argsort(branches.device, kind="stable")
        self._device, pair = branches.device[order], reduced.pair_of_branch[order]
        self._pair_of_branch, self._ends = reduced.pair_of_branch, reduced.ends[pair]
        self._per_rating = table(1 / branches.rated_volts)
        counts = np.bincount(self._device, minlength=len(p_kw))
        share = 1 / counts[self._device, None]
        pieces = np.concatenate([branches.p_factor, branches.q_factor], axis=2)[order]
        curve, corners = _curves(law)
        constant = [MODES[name].constant for name in point.inverters.modes]
        per_kw, own = law.by_power(np.ones(len(curve))), point.inverters
        ratings = own.kva, own.inject_max_kvar, own.absorb_max_kvar
        self.tables = DeviceTables(
            u0=self.u0,
            follow=float(not frozen),
            nominal=table(np.c_[p_kw, q_kvar, kvar_per_kw]),
            inverter=inverter,
            starts=np.r_[0, np.cumsum(counts)].astype(np.uint32),
            pair=pair.astype(np.uint32),
            per_volt=table(np.c_[np.ones(len(pair)), share] / branches.rated_volts[order, None]),
            pieces=table(pieces.transpose(1, 0, 2) * share),
            law=table(np.c_[per_kw, constant, law.shift, law.priority, *ratings]),
            curve=curve.astype(np.uint32),
            corners=table(corners),
        )
        self._rows = [3 * len(across), len(curve), len(curve)]
        self._rows += [len(self.u0), 2 * len(pair), CURVE_ROWS * len(curve)]
        self._nothing = new_blocks(0, 0, precision)
        self.no_setpoints = table(np.zeros(0))
        self.no_dispatch = self.dispatch(np.zeros((1, self.resource_count)))
        self.no_change = pack(np.zeros((1, len(self.u0))), precision)

        self.band = self.bands(jumps.smooth())
        # With other taps, the point around which the model is built may lie beyond a jump.
        true_band = self.band if frozen else self.bands(jumps.edge_pu)
        at = self.load(self.no_dispatch, self.no_change, self.no_setpoints, POWERS, true_band)
        self.i0, amps = np.zeros_like(self.u0), np.empty_like(self.no_change)
        self.currents(self.no_change, at, amps)
        self.i0 = amps[0, :, 0].copy()

    def bands(self, edge_pu: Floats) -> Floats:
        """Edges as `Jumps` gives them, in the form that `load` takes."""
        return np.ascontiguousarray(edge_pu.take(self._order, axis=1), self.precision)

    def dispatch(self, dp_kw: Floats | Complexes) -> Floats:
        """In blocks. An imaginary part is reactive power beyond what follows the active power."""
        parts = 2 if dp_kw.dtype.kind == "c" else 1
        blocks = pack(np.ascontiguousarray(dp_kw).view(dp_kw.real.dtype), self.precision)
        return blocks.reshape(len(blocks), self.resource_count, parts, LANES)

    def new_loading(self, blocks: int, parts: int) -> Loading:
        wanted = [new_blocks(blocks, rows, self.precision) for rows in self._rows[:parts]]
        return Loading(*wanted, *[self._nothing] * (len(self._rows) - parts))

    def load(
        self, dp_kw: Floats, du: Floats, setpoints: Floats, parts: int, band: Floats | None = None
    ) -> Loading:
        at = self.new_loading(len(du), parts)
        currents.load(self.tables, self.band if band is None else band, setpoints, dp_kw, du, at)
        return at

    def currents(self, du: Floats, at: Loading, out: Floats) -> None:
        """Their change from the operating point."""
        currents.currents(self.u0, self.tables.follow, self.i0, du, at.pairs, out)

    def branch_v_pu(self, du: Floats) -> Floats:
        """(dispatches, branches), from a state with a row for each dispatch."""
        u = du + self.u0
        u *= u
        return np.sqrt(u[:, ::2] + u[:, 1::2]).take(self._pair_of_branch, axis=1) * self._per_rating

    def change_pu(self, du: Floats) -> Floats:
        """(dispatches, pairs): |Δu| as a share of |u| at the operating point."""
        return np.hypot(du[:, ::2], du[:, 1::2]) * self.per_volt[::2]

    def kvar_per_kw(self, setpoints: Floats) -> Floats:
        """How each resource's q follows its p."""
        ratio = self.tables.nominal[: self.resource_count, 2].copy()
        ratio[self.inverters] = self.law.by_power(setpoints)
        return ratio

    def current_by_power(self, du: Floats, at: Loading) -> Injections:
        """∂i/∂p and ∂i/∂q of each branch, for the first lane."""
        u, size = self._voltages(du, at)
        per_kva, factors = (VA_PER_KVA * u / size**2)[self.tables.pair], at.factors[0, :, 0]
        amps = np.stack([per_kva * factors[::2], -1j * per_kva * factors[1::2]], axis=1)
        return Injections(self.tables.starts, self._ends, amps.view(float).astype(self.precision))

    def current_by_voltage(self, du: Floats, at: Loading, droop: Floats) -> tuple[Slope, Slope]:
        """D = ∂i/∂u and its transpose, for the first lane; `droop` is the inverters' ∂q/∂v."""
        (u, size), tables = self._voltages(du, at), self.tables
        pairs, slopes, unit = at.pairs[0, :, 0], at.slopes[0, :, 0], u / size
        per_kva = VA_PER_KVA * unit / size
        by_size = tables.follow * per_kva * (slopes[::2] - 1j * slopes[1::2])
        by_conjugate = -tables.follow * per_kva * (pairs[1::3] - 1j * pairs[2::3]) * unit / size

        rows, columns, moved, measuring, place = self._couplings
        own, factors = tables.inverter[self._device[moved]], at.factors[0, :, 0]
        by_v = factors[2 * moved] * at.curves[0, CURVE_ROWS * own + 2, 0]
        by_v = by_v - 1j * factors[2 * moved + 1] * droop[own]
        by_v *= per_kva[tables.pair[moved]] * tables.per_volt[measuring, 1]
        by_size = np.concatenate([by_size, by_v])
        by_size = np.bincount(place, by_size.real) + 1j * np.bincount(place, by_size.imag)
        by_re, by_im = by_size * unit.real[columns], by_size * unit.imag[columns]
        by_re[place[: len(u)]] += by_conjugate
        by_im[place[: len(u)]] -= 1j * by_conjugate

        parts = [by_re.real, by_im.real, by_re.imag, by_im.imag]
        values = np.stack(parts, axis=1).astype(self.precision)
        turned = np.ascontiguousarray(values[np.argsort(columns, kind="stable")][:, [0, 2, 1, 3]])
        starts = np.searchsorted(rows, np.arange(len(u) + 1)).astype(np.uint32)
        indices = columns.astype(np.uint32)
        return Slope(starts, indices, values), Slope(starts, indices, turned)

    def _voltages(self, du: Floats, at: Loading) -> tuple[Complexes, Floats]:
        u = (self.u0 + self.tables.follow * du[0, :, 0]).astype(float).view(complex)
        return u, at.pairs[0, ::3, 0]

    @cached_property
    def _couplings(self) -> tuple[Ints, ...]:
        """The rows and columns of D, which lie symmetrically, and the branches that a curve ties.

        The last array is the entry of each pair's own term, and then of each two tied branches.
        """
        tables, count = self.tables, len(self.u0) // 2
        has_curve = np.r_[tables.curve[:, 0] < tables.curve[:, 2], False]
        tied = np.flatnonzero(has_curve[tables.inverter[self._device]])
        shape = len(self._device), len(tables.nominal)
        owner = csr_array((np.ones(len(tied)), (tied, self._device[tied])), shape)
        both, pair = (owner @ owner.T).tocoo(), tables.pair.astype(np.int64)
        keys = np.r_[np.arange(count) * (count + 1), pair[both.row] * count + pair[both.col]]
        keys, place = np.unique(keys, return_inverse=True)
        return keys // count, keys % count, both.row, both.col, place


def _curves(law: ReactiveLaw) -> tuple[Ints, Floats]:
    """Where each inverter's corners lie, and the corners of all curves."""
    both = law.var, law.watt
    counts = np.c_[law.var.counts, law.watt.counts]
    stops = counts.cumsum().reshape(-1, 2)
    corners = np.hstack([np.stack([each.v_pu, each.values, each.slopes], 2) for each in both])
    used = np.hstack([np.arange(each.v_pu.shape[1]) < each.counts[:, None] for each in both])
    return np.c_[stops[:, 0] - counts[:, 0], stops], corners[used]
