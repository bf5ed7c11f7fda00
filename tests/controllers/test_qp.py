import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from controllers.qp.osqp_backend import OsqpBackend
from controllers.qp.problem import Problem, Solution, SolveError
from controllers.qp.solver import BACKENDS, Solver

# Minimise ½(x − 2)² with x ≤ 1: the answer is 1, with a multiplier of 1.
CAPPED = Problem(np.eye(1), np.array([-2.0]), np.eye(1), np.array([-np.inf]), np.array([1.0]))


@pytest.mark.parametrize("name", BACKENDS)
@given(st.integers(0, 10**6))
def test_each_solver_agrees_with_bounded_least_squares_as_the_problem_changes(name, seed):
    random, backend = np.random.default_rng(seed), BACKENDS[name]()
    for size in (4, 4, 4, 6):
        matrix = np.vstack([random.normal(size=(3, size)) * (random.random((3, size)) < 0.4), np.eye(size)])
        target, bound = 3 * random.normal(size=size + 3), random.uniform(0.1, 1, size)
        problem = Problem(matrix.T @ matrix, -matrix.T @ target, np.eye(size), -bound, bound)
        solution = backend.solve(problem)
        solution.check(problem)
        assert solution.x == pytest.approx(lsq_linear(matrix, target, (-bound, bound), "bvls").x, abs=1e-4)


@pytest.mark.parametrize(
    ("x", "multiplier", "message"),
    [
        (np.nan, 0, "not finite"),
        (2, 0, "breaks a constraint"),
        (0, 0, "not the minimum"),
        (0, 2, "not the minimum"),
        (1, -1, "not the minimum"),
    ],
)
def test_a_wrong_solution_fails_the_check(x, multiplier, message):
    with pytest.raises(SolveError, match=message):
        Solution(np.array([x], float), np.array([multiplier], float)).check(CAPPED)


def test_garbage_reported_as_solved_is_replaced_by_the_second_solvers_answer(monkeypatch):
    monkeypatch.setattr(OsqpBackend, "solve", lambda *_: Solution(np.array([-5.0]), np.zeros(1)))
    assert Solver("osqp").solve(CAPPED) == pytest.approx([1])


def test_an_infeasible_problem_names_both_solvers_and_prints_nothing(capfd):
    problem = Problem(np.eye(1), np.zeros(1), np.ones((2, 1)), np.array([1.0, -2.0]), np.array([2.0, -1.0]))
    with pytest.raises(SolveError, match=r"osqp: primal infeasible; daqp: infeasible"):
        Solver("osqp").solve(problem)
    assert capfd.readouterr() == ("", "")
