from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, lsq_linear

from controllers.controller import Sample
from controllers.mpc.layout import Layout
from controllers.mpc.targets import Outlook, Targets
from controllers.qp.problem import Problem
from controllers.qp.solver import Solver
from controllers.registry import build
from controllers.tuning import CvTuning, MvTuning, Tuning
from tests.banks import typed
from tests.controllers.test_trust import with_gain
from tests.linear import control, lags

CONTROLLERS = ["3dof", "multi-model", "offset-free", "nonlinear"]
SEEDS = st.integers(0, 2**32 - 1)


def random_loop(seed):
    """Up to six outputs on up to four inputs, some of them nearly or exactly alike, with demands that conflict."""
    random = np.random.default_rng(seed)
    outputs, inputs = random.integers(2, 7), random.integers(1, 5)
    gains = random.normal(size=(outputs, inputs))
    if random.random() < 0.3:
        gains[-1] = gains[0] * random.normal() + random.choice([0, 0.02]) * random.normal(size=inputs)
    middles, widths = random.normal(size=outputs), random.uniform(0, 1, outputs)
    setpoints = np.where(random.random(outputs) < 0.5, middles, np.nan)
    cv = {
        f"y{i}": CvTuning(2, 2, rank=int(random.integers(1, 4)), min=middle - width, max=middle + width)
        for i, (middle, width) in enumerate(zip(middles, widths, strict=True))
    }
    mv = {f"u{j}": MvTuning(-1, 1, 0.3, cost=random.choice([0, random.normal()])) for j in range(inputs)}
    return lags(gains, random.uniform(0.3, 0.7, outputs)), gains, Tuning(1.0, cv, mv), setpoints


def limits_of(variables):
    return tuple(np.array([(v.min, v.max) for v in variables.values()]).T)


def target(model, gains, tuning, setpoints):
    rest = np.zeros(gains.shape[1])
    outlook = Outlook(rest, gains @ rest, gains)
    return Targets(tuning, Layout.of(model, tuning)).steady(
        outlook, setpoints, limits_of(tuning.cv), limits_of(tuning.mv), rest
    )


def misses(tuning, setpoints, outputs):
    return np.array([outputs - np.clip(outputs, *limits_of(tuning.cv)), np.nan_to_num(outputs - setpoints)])


@settings(max_examples=300)
@given(SEEDS, st.integers(1, 2))
def test_a_lower_rank_never_costs_a_higher_one(seed, rank):
    model, gains, tuning, setpoints = random_loop(seed)
    kept = np.array([cv.rank <= rank for cv in tuning.cv.values()])
    alone = replace(
        tuning,
        cv={name: cv if cv.rank <= rank else CvTuning() for name, cv in tuning.cv.items()},
        mv={name: replace(mv, cost=None) for name, mv in tuning.mv.items()},
    )
    found, best = (
        target(model, gains, tuning, setpoints),
        target(model, gains, alone, np.where(kept, setpoints, np.nan)),
    )
    assert np.abs(found.inputs).max() <= 1 + 1e-9
    assert found.outputs == pytest.approx(gains @ found.inputs)
    assert misses(tuning, setpoints, found.outputs)[:, kept] == pytest.approx(
        misses(tuning, setpoints, best.outputs)[:, kept], abs=5e-3
    )


@given(SEEDS)
def test_the_first_ranks_limits_are_kept_as_well_as_bounded_least_squares_can(seed):
    model, gains, tuning, setpoints = random_loop(seed)
    ranks = np.array([cv.rank for cv in tuning.cv.values()])
    first, (low, high) = ranks == ranks.min(), limits_of(tuning.cv)
    bounds = np.r_[-np.ones(gains.shape[1]), low[first]], np.r_[np.ones(gains.shape[1]), high[first]]
    best = lsq_linear(np.hstack([gains[first], -np.eye(first.sum())]), np.zeros(first.sum()), bounds, "bvls")
    found = misses(tuning, setpoints, target(model, gains, tuning, setpoints).outputs)[0, first]
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(best.fun), abs=1e-3)


@given(SEEDS)
def test_the_costs_reach_the_linear_programs_optimum(seed):
    model, gains, tuning, setpoints = random_loop(seed)
    tuning = replace(tuning, cv=dict.fromkeys(tuning.cv, CvTuning(min=-0.5, max=0.7)))
    costs, ones = np.array([mv.cost for mv in tuning.mv.values()]), np.ones(len(gains))
    best = linprog(costs, np.vstack([gains, -gains]), np.r_[0.7 * ones, 0.5 * ones], bounds=(-1, 1))
    assert costs @ target(model, gains, tuning, setpoints * np.nan).inputs == pytest.approx(best.fun, abs=1e-3)


@settings(max_examples=24)
@given(SEEDS, st.sampled_from(CONTROLLERS))
def test_a_move_always_exists_and_the_loop_rests_where_the_ranks_say(seed, name):
    model, gains, tuning, setpoints = random_loop(seed)
    outputs, inputs, decisions = control(model, build(name, model, tuning), 120, setpoints)
    assert [decision.failure for decision in decisions if decision.failure] == []
    assert np.abs(inputs).max() <= 1 + 1e-3 and np.abs(np.diff(inputs, axis=0)).max() <= 0.3 + 1e-3
    best = target(model, gains, tuning, setpoints).outputs
    assert misses(tuning, setpoints, outputs[-1]) == pytest.approx(misses(tuning, setpoints, best), abs=0.02)


@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.parametrize(("ranks", "rests", "given_up"), [((1, 2), [1, 2], [1, 1]), ((2, 1), [0.25, 0.5], [2, 0])])
def test_a_setpoint_and_a_limit_give_way_by_rank(name, ranks, rests, given_up):
    model = lags([[1.0], [2.0]], [0.7, 0.5])
    tuning = Tuning(
        1.0, {"y0": CvTuning(rank=ranks[0]), "y1": CvTuning(max=0.5, rank=ranks[1])}, {"u0": MvTuning(-5, 5)}
    )
    outputs, _, decisions = control(model, build(name, model, tuning), 80, [1, np.nan])
    assert outputs[-1] == pytest.approx(rests, abs=1e-3)
    assert np.argwhere(decisions[-1].steady.given_up).tolist() == [given_up]


def test_an_outputs_cost_drives_it_to_its_limit_by_the_nonlinear_gain():
    plant = with_gain(2.0)
    tuning = Tuning(1.0, {"y0": CvTuning(4, 4, max=1.5, cost=-1)}, {"u0": MvTuning(-2, 2)})
    outputs, inputs, decisions = control(plant, build("3dof", plant, tuning), 80, np.nan)
    assert (outputs[-1, 0], inputs[-1, 0]) == pytest.approx((1.5, 0.75), abs=1e-3)
    assert outputs.max() < 1.51
    assert decisions[0].steady.inputs == pytest.approx([0.75], abs=1e-3)


def test_costs_are_in_engineering_units_whatever_the_models_scales():
    """log y = log u0 + log u1 is held at 0, and u0 + 4·u1 is least at u0 = 2. Slopes alone can only circle that."""
    linear = lags([[1.0, 1.0]], [0.5])
    model = replace(linear, signals=replace(linear.signals, transforms=dict.fromkeys(linear.signals.names, "log")))
    tuning = Tuning(1.0, {"y0": CvTuning()}, {"u0": MvTuning(0.1, 10, cost=1), "u1": MvTuning(0.1, 10, cost=4)})
    for start, towards in (([1.0, 1.0], 10), ([4.0, 0.25], 0.1)):
        sample = Sample(np.ones(1), np.array(start), np.empty(0), np.ones((1, 1)))
        assert build("3dof", model, tuning).step(sample).steady.inputs[0] == pytest.approx(towards, rel=1e-3)


def test_the_cost_of_an_output_that_is_switched_off_does_not_count():
    model = lags([[1.0], [1.0]], [0.5, 0.5])
    tuning = Tuning(1.0, {"y0": CvTuning(max=1, cost=-9), "y1": CvTuning(min=-3)}, {"u0": MvTuning(-5, 5, cost=1)})
    sample = Sample(np.zeros(2), np.zeros(1), np.empty(0), np.full((1, 2), np.nan), controlled=np.array([False, True]))
    assert build("3dof", model, tuning).step(sample).steady.inputs == pytest.approx([-3], abs=1e-3)


def test_the_costs_rest_while_an_output_is_lost():
    model = lags([[1.0], [1.0]], [0.5, 0.5])
    tuning = Tuning(1.0, {"y0": CvTuning(min=-1), "y1": CvTuning(min=-3)}, {"u0": MvTuning(-5, 5, cost=1)})
    sample = Sample(np.zeros(2), np.zeros(1), np.empty(0), np.full((1, 2), np.nan), controlled=np.array([False, True]))
    assert build("3dof", model, tuning).step(sample).steady.inputs == pytest.approx([-3], abs=1e-3)
    assert build("3dof", model, tuning).step(replace(sample, cv=np.array([np.nan, 0]))).move == pytest.approx([0])


@pytest.mark.parametrize("name", CONTROLLERS)
def test_blocked_moves_are_held_and_leave_no_offset(name):
    model = lags([[2.0]], [0.9], dead_time=3)
    tuning = Tuning(1.0, {"y0": CvTuning(max=1.01)}, {"u0": MvTuning(-2, 2, 0.02)}, horizon=40, blocks=[1, 2, 5, 10])
    outputs, inputs, decisions = control(model, build(name, model, tuning), 150, 1.0)
    assert np.flatnonzero(np.diff(decisions[0].plan[:, 0], prepend=0)).tolist() == [0, 1, 3, 8]
    assert np.abs(np.diff(inputs, axis=0)).max() < 0.0201
    assert outputs[-1] == pytest.approx(1, abs=1e-3)


def test_an_inverse_response_is_followed_without_a_growing_swing():
    model = typed(
        {"outputs": ["y0"], "inputs": ["u0"], "transfer": {"y0": {"u0": {"gain": 1, "lags": [10, 5], "leads": [-15]}}}}
    )
    outputs, _, _ = control(
        model, build("3dof", model, Tuning(1.0, {"y0": CvTuning()}, {"u0": MvTuning(-9, 9)})), 300, 1.0
    )
    assert -1 < outputs.min() < 0
    assert outputs[-50:] == pytest.approx(1, abs=1e-3)


@given(SEEDS)
def test_penalties_reach_the_minimum_that_slack_variables_do(seed):
    random = np.random.default_rng(seed)
    size = random.choice([6, 90])  # the larger takes DAQP's warm path
    root, solver = random.normal(size=(size, size)) / size**0.5, Solver("daqp")
    for _ in range(2):
        problem = Problem(
            root.T @ root + 0.1 * np.eye(size), random.normal(size=size), np.eye(size), -np.ones(size), np.ones(size)
        )
        rows, low = random.normal(size=(40, size)), random.normal(size=40) - 1

        def cost(x, problem=problem, rows=rows, low=low):
            past = rows @ x - np.clip(rows @ x, low, low + 2)
            return x @ problem.hessian @ x / 2 + problem.gradient @ x + 25 * past @ past / 2

        best = Solver("osqp").solve(problem.softened(rows, low, low + 2, np.full(40, 5.0)))[:size]
        found = solver.solve_penalised(problem, rows, low, low + 2, 5.0)
        assert np.abs(found).max() <= 1 + 1e-5
        assert cost(found) - cost(best) <= 2e-3 * (1 + abs(cost(best)))
