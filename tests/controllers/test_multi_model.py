import tomllib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import minimize

from controllers.controller import Sample
from controllers.mpc.layout import Layout
from controllers.mpc.objective import Goal, Objective
from controllers.multi_model.weights import by_error
from controllers.qp.solver import Solver
from controllers.registry import build
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from studies.examples import example, example_loop
from tests.banks import lag_bank, typed
from tests.linear import control, lags, step_at

POLE = np.exp(-0.1)
TUNING = Tuning(1.0, {"y0": CvTuning(5, 5)}, {"u0": MvTuning()})


def test_equation_7_and_where_it_would_divide_by_zero():
    assert by_error(np.array([1.0, 3.0, 0.0])) == pytest.approx([3 / 8, 1 / 8, 1 / 2])
    assert by_error(np.zeros(4)) == pytest.approx([0.25] * 4)
    assert by_error(np.array([2.0])) == [1]


def test_the_move_solves_the_papers_problem_written_out_in_state_space():
    config, document = example_loop("coolant"), tomllib.loads(example("coolant-bank.toml"))
    controller = build("multi-model", typed(document, 5.0), config.tuning())
    before, now, flow, setpoint = np.array([0.1, 436.3]), np.array([0.1012, 436.1]), 1.83, 0.104
    for state in (before, now):
        decision = controller.step(Sample(state, np.array([flow]), np.empty(0), np.array([[setpoint, np.nan]])))
    models = []
    for model in document["models"].values():
        a, b = np.hsplit(
            expm(5 * np.block([[np.array(model["A"]), np.array(model["B"])], [np.zeros((1, 3))]]))[:2], [2]
        )
        rest = np.array([model["at"]["CA"], model["at"]["T"]])
        offset = rest - a @ rest - b[:, 0] * model["at"]["qc"]
        models.append((a, b[:, 0], offset, now - (a @ before + b[:, 0] * flow + offset)))  # equations 4 and 5
    errors = np.abs([model[3][0] for model in models])
    weights = (1 - errors / errors.sum()) / 4

    def cost(moves):
        states, total = [now] * 5, 0.05 * np.sum(moves**2)
        for step in range(10):
            u = flow + moves[: step + 1].sum()
            states = [a @ x + b * u + offset + d for (a, b, offset, d), x in zip(models, states, strict=True)]
            total += (setpoint - weights @ np.array(states)[:, 0]) ** 2
        return 1e4 * total

    assert list(decision.weights.values()) == pytest.approx(weights)
    assert np.diff(decision.plan[:, 0], prepend=flow) == pytest.approx(minimize(cost, np.zeros(3)).x, abs=1e-5)


@pytest.mark.parametrize("weighting", ["bayesian", "error", "region"])
@pytest.mark.parametrize("prediction", ["trajectory", "frozen"])
def test_the_three_time_constants_mean_what_they_do_under_3dof(weighting, prediction):
    plant = lags([[2.0, 0.3, 1.0], [0.5, -1.0, 0.2]], [0.8, 0.5], dead_time=2, disturbances=1)
    cv = {"y0": CvTuning(4, 2), "y1": CvTuning(9, 6, type_u=2)}
    tuning = Tuning(1.0, cv, {"u0": MvTuning(), "u1": MvTuning(max_move=0.3)}, {"d0": DvTuning(3)})
    script = {"setpoints": step_at(2, 70, [1, -1]), "measured": step_at(25, 70), "load": step_at(45, 70, [0.3, 0.4])}
    expected = control(plant, build("3dof", plant, tuning), 70, **script)[1]
    controller = build("multi-model", plant, replace(tuning, weighting=weighting, prediction=prediction))
    assert control(plant, controller, 70, **script)[1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("gain", [0.5, 2.0, 6.0])
def test_bayesian_weights_find_the_true_model_in_noise(gain):
    controller = build("multi-model", typed(lag_bank(0.5, 2, 6, dead_time=2)), TUNING)
    noise = 0.01 * np.random.default_rng(0).standard_normal((150, 1))
    setpoints = step_at(5, 150) - step_at(60, 150, 2)
    outputs, _, decisions = control(lags([[gain]], [POLE], 2), controller, 150, setpoints, load=noise)
    assert controller.tuning.weighting == "bayesian"
    assert decisions[80].weights[f"gain{gain:g}"] > 0.9
    assert outputs[-20:].mean() == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("upsets", ["output", "state"])
@pytest.mark.parametrize("formulation", ["mmpc", "mmac", "smpc"])
def test_a_plant_that_is_none_of_the_models_and_has_hidden_states_gets_no_offset(formulation, upsets):
    def member(gain):
        own, other = {"gain": gain, "lags": [9, 1]}, {"gain": 0.4, "lags": [6], "dead_time": 0.5}
        return {"transfer": {"y0": {"u0": own, "u1": other, "d0": other}, "y1": {"u0": other, "u1": own}}}

    names = {"outputs": ["y0", "y1"], "inputs": ["u0", "u1"], "disturbances": ["d0"]}
    bank = typed(names | {"models": {"low": member(1.5), "high": member(3)}})
    cv, mv = dict.fromkeys(names["outputs"], CvTuning(8, 8)), dict.fromkeys(names["inputs"], MvTuning(move_weight=1))
    tuning = Tuning(1.0, cv, mv, {"d0": DvTuning(2)}, formulation=formulation, upsets=upsets)
    plant = lags([[2.2, 0.5, 0.3], [0.3, 2.0, 0.1]], [0.9, 0.88], disturbances=1)
    outputs, _, _ = control(plant, build("multi-model", bank, tuning), 250, [1, -1], step_at(20, 250), [0.2, 0.1])
    assert outputs[-1] == pytest.approx([1, -1], abs=1e-3)


def test_limits_on_every_model_keep_a_plant_inside_that_the_mean_lets_overshoot():
    def peak(formulation):
        cv = {"y0": CvTuning(0, 5, max=1)}
        tuning = replace(TUNING, cv=cv, formulation=formulation, weighting="error")
        return control(
            lags([[4.0]], [POLE], 2), build("multi-model", typed(lag_bank(1, 2, 4, dead_time=2)), tuning), 60, 1.0
        )[0].max()

    assert peak("mmpc") < 1.01
    assert peak("mmac") > 1.2


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_limits_that_cannot_be_kept_still_give_a_move_within_the_hard_ones_and_say_so(seed):
    random = np.random.default_rng(seed)
    document = lag_bank(*random.uniform(0.2, 3, random.integers(1, 5)), dead_time=random.uniform(0, 3))
    for level, model in enumerate(document["models"].values()):
        model["at"] = {"y0": level * float(seed % 2), "u0": 0}
    low = random.uniform(5, 50)
    tuning = Tuning(
        1.0,
        {"y0": CvTuning(3, 3, min=low, max=low + random.choice([0, 1]))},
        {"u0": MvTuning(-1, 1, 0.3)},
        formulation=random.choice(["mmpc", "mmac", "smpc"]),
        upsets=random.choice(["output", "state"]),
    )
    _, inputs, decisions = control(lags([[1.0]], [POLE]), build("multi-model", typed(document), tuning), 8, low)
    assert all(decision.failure is None and decision.conceded == [True] for decision in decisions)
    assert np.abs(inputs).max() <= 1.001
    assert inputs[0, 0] == pytest.approx(0.3, abs=1e-3)


@given(st.integers(0, 10**6))
def test_leaving_out_the_limits_that_no_move_can_break_costs_nothing(seed):
    random, model = np.random.default_rng(seed), lags([[1, 0.3], [-0.4, 1]], [0.8, 0.6])
    cv = {"y0": CvTuning(min=-1, max=1), "y1": CvTuning(max=2)}
    mv = {"u0": MvTuning(-2, 2, 0.3), "u1": MvTuning() if seed % 3 == 0 else MvTuning(-0.4, 0.3)}
    tuning = Tuning(1.0, cv, mv, horizon=4, moves=2)
    objective = Objective(tuning, Layout.of(model, tuning), 4, np.arange(2))
    start, free, response = np.zeros(2), np.zeros((4, 4, 2)), 0.1 * random.normal(size=(4, 4, 2, 4))
    # One member breaks a limit late in the first move, which the distant reference wants in full.
    response[2, 1, 0], free[2, 1, 0] = [3, 0, 0, 0], random.choice([-1, 1]) * random.uniform(0, 0.5)
    room, reference = objective.room(Sample(start, start, np.empty(0), start[None])), 300 * random.normal(size=(4, 2))
    goal = Goal(
        start,
        start,
        reference,
        room,
        np.ones(2, bool),
        objective.limits(None),
        start,
        bool,
        members=(free[1:], response[1:]),
    )
    found = objective.solve(Solver("osqp"), goal, free[0], response[0])

    def cost(x):
        return objective.cost(goal, x, free[0] + response[0] @ x)

    # The cost is convex and holds every limit, so no feasible neighbour may be better.
    for step in random.normal(size=(40, 4)) * np.geomspace(1e-3, 1, 40)[:, None]:
        assert cost(found) <= cost(objective.nearest(start, room, objective.plan(start, found + step))) + 1e-4
