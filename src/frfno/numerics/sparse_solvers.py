"""Approximate inverses of sparse matrices, which are used many times each."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from frfno.numerics.sparse import Sparse
from frfno.runtime.compiled import vectorised

Solver = Callable[[np.ndarray], np.ndarray]
# By dimension, the nodes above which factors fill in too much, and multigrid takes their place.
_MOST_NODES = {1: np.inf, 2: 300_000, 3: 4_000}


def solver_for(matrix: Sparse, ndim: int, components: int) -> Solver:
    """If the matrix is singular it gives NaN, so that the step is rejected and shortened."""
    if matrix.shape[0] > components * _MOST_NODES[ndim]:
        return _multigrid(matrix)
    try:  # the pattern is symmetric, so the diagonal is kept as the pivots where it can be
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, 2, 2, {"SymmetricMode": True})
    except RuntimeError:
        return lambda row: row * np.nan
    return factors.solve if ndim == 1 else _substitution(factors)


def _substitution(factors: SuperLU) -> Solver:
    """SuperLU's own is made for large supernodes, and takes twice as long on a grid's."""
    lower, upper, rows, columns = factors.L, factors.U, factors.perm_r.copy(), factors.perm_c.copy()
    pivots = 1 / upper.diagonal()
    lower.setdiag(0), upper.setdiag(0)
    parts = [(m.indptr.astype("u4"), m.indices.astype("u4"), m.data) for m in (lower, upper)]

    def solve(row: np.ndarray) -> np.ndarray:
        x = np.empty_like(row)
        x[rows] = row
        _substitute(*parts[0], *parts[1], pivots, x)
        return x[columns]

    return solve


@vectorised
def _substitute(
    starts: np.ndarray,
    rows: np.ndarray,
    lower: np.ndarray,
    upper_starts: np.ndarray,
    upper_rows: np.ndarray,
    upper: np.ndarray,
    pivots: np.ndarray,
    x: np.ndarray,
) -> None:
    """Forwards and backwards, column by column, with the diagonals left out."""
    for j in range(len(x)):
        value = x[j]
        for k in range(starts[j], starts[j + 1]):
            x[rows[k]] -= lower[k] * value
    for j in range(len(x) - 1, -1, -1):
        x[j] = value = x[j] * pivots[j]
        for k in range(upper_starts[j], upper_starts[j + 1]):
            x[upper_rows[k]] -= upper[k] * value


def _multigrid(matrix: Sparse) -> Solver:
    """One cycle of classical algebraic multigrid, corrected by a constant to conserve mass."""
    from pyamg import ruge_stuben_solver

    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    levels = ruge_stuben_solver(
        matrix, CF=("RS", {"second_pass": True}), max_coarse=500, coarse_solver="splu"
    )
    cycle, sums = levels.aspreconditioner(), matrix.sum(0)

    def solve(row: np.ndarray) -> np.ndarray:
        v = cycle @ row
        return v + (row.sum() - sums @ v) / sums.sum() if (sums > 0).all() else v

    return solve
