"""The reactive power that the feeder draws from its sources."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from dss_flexbound.core.arrays import Complexes
from dss_flexbound.core.model.boundary import Boundary
from dss_flexbound.core.model.monitored import Group, Quantity
from dss_flexbound.core.model.network import Network, node_matrix
from dss_flexbound.core.settings.options import Options
from dss_flexbound.opendss.monitored.reader import Reader

BOUNDARY_KVAR = Quantity(
    "reactive power",
    ("kvar_max", "kvar_min"),
    unit="kvar",
    digits=1,
    explanation="The boundary's value is the reactive power drawn from the source, in kvar.",
    columns=("max_kvar", "boundary_violations"),
)
_RATINGS = {"Load": "kW", "Generator": "kW", "PVSystem": "kVA", "Storage": "kVA"}
_LEAST_BASE_KVAR = 1.0


class BoundaryKvar(Reader):
    """One row, for all sources together. It stands at 1 at the operating point."""

    quantities = (BOUNDARY_KVAR,)

    def read(self, network: Network, options: Options) -> tuple[list[Group], list[str]]:
        if options.max_boundary_kvar is None:
            return [], []
        boundary = self._boundary()
        gradient, room = boundary.gradient(network.volts), options.max_boundary_kvar
        group = Group(
            quantity=BOUNDARY_KVAR,
            names=("boundary",),
            matrix=gradient,
            offset=1 - gradient @ network.volts,
            lower=np.array([1 - room / boundary.base_kvar]),
            upper=np.array([1 + room / boundary.base_kvar]),
            zero=1 - boundary.drawn_pu(network.volts),
            unit=boundary.base_kvar,
            boundary=boundary,
            question=lambda _: ("The circuit's total power from its sources.", ["Summary"]),
        )
        return [group], []

    @cached_property
    def _base_kvar(self) -> float:
        """The devices' ratings together. An error of 1 pu in their voltages costs about as much."""
        engine = self._engine
        ratings = (engine.numbers(k, engine.elements(k), name) for k, name in _RATINGS.items())
        return max(sum(float(np.abs(each).sum()) for each in ratings), _LEAST_BASE_KVAR)

    def _boundary(self) -> Boundary:
        """It is read each time, because a source's voltage and impedance can be edited."""
        kinds = (self._engine.elements(kind) for kind in ("Vsource", "Isource"))
        names, volts = [name for kind in kinds for name in kind], self._engine.volts()
        terminals, admittances, amps = zip(
            *(self._source(name, volts[self._layout.live]) for name in names), strict=True
        )
        is_fixed = np.repeat([name.startswith("Isource.") for name in names], [*map(len, amps)])
        return Boundary(
            terminals=sparse.vstack(terminals, "csr"),
            admittance=sparse.vstack(admittances, "csr"),
            norton_amps=np.concatenate(amps) * ~is_fixed,
            fixed_amps=np.concatenate(amps) * is_fixed,
            base_kvar=self._base_kvar,
        )

    def _source(self, name: str, volts: Complexes) -> tuple[csr_array, csr_array, Complexes]:
        """Of its first terminal: the nodes, the rows of its admittance, and its Norton currents."""
        wiring = self._engine.wiring(name)
        nodes, count = self._layout.renumbered[wiring.nodes.ravel()], wiring.nodes.shape[1]
        admittance = node_matrix(np.tile(nodes, (count, 1)), wiring.admittance[:count], len(volts))
        norton_amps = admittance @ volts - self._engine.amps(name)[:count]
        return node_matrix(nodes[:count, None], np.ones(1), len(volts)), admittance, norton_amps
