"""DAQP, a dual active-set solver, exact on small dense problems however they are conditioned."""

import daqp
import numpy as np

from controllers.qp.problem import Problem, Solution, SolveError

NO_BOUND = 1e30
STATUS = {-1: "infeasible", -2: "cycling", -3: "unbounded", -4: "iteration limit reached", -5: "not convex"}


class DaqpBackend:
    def solve(self, problem: Problem) -> Solution:
        x, _, flag, info = daqp.solve(
            np.ascontiguousarray(problem.hessian),
            problem.gradient,
            np.ascontiguousarray(problem.rows),
            np.minimum(problem.upper, NO_BOUND),
            np.maximum(problem.lower, -NO_BOUND),
        )
        if flag != 1:
            raise SolveError(STATUS.get(flag, f"exit flag {flag}"))
        return Solution(np.array(x), np.array(info["lam"]))
