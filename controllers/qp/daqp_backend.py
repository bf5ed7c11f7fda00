"""DAQP, a dual active-set solver, exact on small dense problems however they are conditioned."""

from dataclasses import replace

import daqp
import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from controllers.qp.problem import Problem, Solution, SolveError
from identification.dataset import Array

NO_BOUND = 1e30
LARGE = 80  # variables, from which it pays to factorise here, and to start from the last answer's active set
STATUS = {-1: "infeasible", -2: "cycling", -3: "unbounded", -4: "iteration limit reached", -5: "not convex"}


class DaqpBackend:
    def __init__(self) -> None:
        self._multipliers: Array = np.zeros(0)

    def solve(self, problem: Problem) -> Solution:
        if len(problem.gradient) < LARGE:
            return _solve(problem, None)
        # DAQP's own factorisation is plain loops, and would take most of the time. With z = Lᵀx it has none to do.
        root, failed = dpotrf(problem.hessian, lower=1)
        if failed:
            raise SolveError(STATUS[-5])
        inverse = dtrtri(root, lower=1)[0]
        plain = replace(
            problem, hessian=np.eye(len(root)), gradient=inverse @ problem.gradient, rows=problem.rows @ inverse.T
        )
        known, self._multipliers = self._multipliers, np.zeros(0)
        fits = (
            len(known) == len(plain.lower)
            and np.isfinite(np.where(known > 0, plain.upper, plain.lower)[known != 0]).all()
        )
        try:
            solution = _solve(plain, known if fits else None)
        except SolveError:
            solution = _solve(plain, None)
        self._multipliers = solution.multipliers
        return Solution(solution.x @ inverse, solution.multipliers)


def _solve(problem: Problem, multipliers: Array | None) -> Solution:
    x, _, flag, info = daqp.solve(
        np.ascontiguousarray(problem.hessian),
        problem.gradient,
        np.ascontiguousarray(problem.rows),
        np.minimum(problem.upper, NO_BOUND),
        np.maximum(problem.lower, -NO_BOUND),
        dual_start=multipliers,
    )
    if flag != 1:
        raise SolveError(STATUS.get(flag, f"exit flag {flag}"))
    return Solution(np.array(x), np.array(info["lam"]))
