"""SuperLU's factors, applied to thousands of right-hand sides at many times its own speed."""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from dss_flexbound.core.arrays import Floats, Ints
from dss_flexbound.core.compiled import kernel


class Factors:
    def __init__(self, matrix: csr_array) -> None:
        lu = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1)
        self._rows, self._columns = np.argsort(lu.perm_r), lu.perm_c
        self._triangles = [
            (part.indptr, part.indices, part.data, whole.diagonal())
            for whole, side in ((lu.L, sparse.tril(lu.L, -1)), (lu.U, sparse.triu(lu.U, 1)))
            for part in [side.tocsr()]
        ]

    def solve(self, columns: Floats) -> Floats:
        x = np.ascontiguousarray(columns[self._rows]).reshape(len(columns), -1)
        for triangle, step in zip(self._triangles, (1, -1), strict=True):
            _substitute(*triangle, step, x)
        return x[self._columns].reshape(columns.shape)


@kernel
def _substitute(
    starts: Ints, others: Ints, values: Floats, diagonal: Floats, step: int, x: Floats
) -> None:
    for number in range(len(x)):
        row = number if step > 0 else len(x) - 1 - number
        own = x[row]
        for at in range(starts[row], starts[row + 1]):
            known, value = x[others[at]], values[at]
            for k in range(len(own)):
                own[k] -= value * known[k]
        scale = 1 / diagonal[row]
        for k in range(len(own)):
            own[k] *= scale
