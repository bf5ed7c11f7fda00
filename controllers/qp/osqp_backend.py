"""OSQP, an operator-splitting solver, started from its last solution."""

import numpy as np
import osqp
from scipy import sparse

from controllers.qp.problem import Problem, Solution, SolveError
from identification.dataset import Array, Mask


class OsqpBackend:
    """Keeps the workspace for as long as the problem's non-zeros fit the pattern that it was set up with."""

    def __init__(self) -> None:
        self._workspace: osqp.OSQP | None = None
        self._pattern = np.zeros((0, 0), dtype=bool)

    def solve(self, problem: Problem) -> Solution:
        size = len(problem.gradient)
        matrix = np.vstack([np.triu(problem.hessian), problem.rows])
        nonzero = matrix != 0
        same_shape = nonzero.shape == self._pattern.shape
        if self._workspace is not None and same_shape and not (nonzero & ~self._pattern).any():
            self._workspace.update(
                Px=matrix[:size].T[self._pattern[:size].T],
                Ax=matrix[size:].T[self._pattern[size:].T],
                q=problem.gradient,
                l=problem.lower,
                u=problem.upper,
            )
        else:
            self._pattern = nonzero | self._pattern if same_shape else nonzero
            self._workspace = osqp.OSQP(algebra="builtin")
            self._workspace.setup(
                _compressed(matrix[:size], self._pattern[:size]),
                problem.gradient,
                _compressed(matrix[size:], self._pattern[size:]),
                problem.lower,
                problem.upper,
                verbose=False,
                eps_abs=1e-6,
                eps_rel=1e-6,
                max_iter=2000,
                # Polishing stays off: it prints to standard output whatever `verbose` says.
                polishing=False,
                # A fixed interval. One that follows the clock would make results differ from run to run.
                adaptive_rho_interval=25,
            )
        result = self._workspace.solve(raise_error=False)
        if result.info.status != "solved":
            self._workspace = None  # its iterates are no start for the next problem
            raise SolveError(result.info.status)
        return Solution(result.x.copy(), result.y.copy())


def _compressed(matrix: Array, pattern: Mask) -> sparse.csc_matrix:
    """The entries under `pattern`, zeros included, so that later values have a place."""
    columns, rows = np.nonzero(pattern.T)
    return sparse.csc_matrix((matrix[rows, columns], (rows, columns)), shape=matrix.shape)
