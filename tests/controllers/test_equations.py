"""The controllers and the soft sensor on a user's equations."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.controller import Sample
from controllers.linearized.marquardt import minimise
from controllers.mpc.layout import Layout
from controllers.mpc.objective import Goal, Objective
from controllers.qp.solver import Solver
from controllers.tuning import CvTuning, MvTuning, Tuning
from server.errors import Invalid
from server.offline.player import Player
from server.runtime.stages.pilot import build_controller
from studies.runs import filtered
from tests.equations import LAG, closed_loop, loop_for, model_for
from tests.linear import lags

BOTH = pytest.mark.parametrize("name", ["nonlinear", "linearized"])
TANKS = """
from math import sqrt
time_unit = "min"
states = {"upper": 1.0, "lower": 1.0}
inputs = {"pump": 1.0}
parameters = {"orifice": 1.0, "leak": 0.0}
ranges = {"upper": (0, None), "lower": (0, None)}
noise = {"level": 0.005}
def rates(upper, lower, pump, orifice, leak):
    return {"upper": pump - orifice * sqrt(upper), "lower": orifice * sqrt(upper) - sqrt(lower) - leak}
def outputs(lower, upper):
    return {"level": lower, "holdup": lower + upper}
def cost(level, pump):
    return (level - 2) ** 2 + 4 * pump
"""


def tanks(**keys):
    cv = {"level": {"tau_r": 120, "tau_u": 120} | keys.pop("level", {})}
    config = loop_for(cv, {"pump": {"min": 0.2, "max": 2}}, **{"sample_time": 30, "horizon": 20, "moves": 4} | keys)
    model = model_for(TANKS, config)
    return model, config, build_controller(model, config)


@BOTH
def test_on_a_linear_plant_tau_r_shapes_the_response_and_a_measured_upset_does_not_show(name):
    mv = {"u0": {"min": -9, "max": 9, "move_weight": 0}}
    config = loop_for({"y0": {"tau_r": 40}}, mv, {"d0": {}}, controller=name, horizon=8, moves=8)
    model, setpoints = model_for(LAG, config), np.repeat([[0.0], [1.0]], [3, 37], axis=0)
    found = closed_loop(model, config, build_controller(model, config), setpoints, d0=np.repeat([0, 1], 20))
    assert found.outputs == pytest.approx(filtered(setpoints, 4), abs=1e-3)


@BOTH
def test_a_wrong_model_leaves_no_offset(name):
    found = closed_loop(*tanks(controller=name), np.full(150, 1.6), orifice=1.3, leak=0.2)
    assert found.outputs[-10:, 0] == pytest.approx(1.6, abs=1e-3)
    assert found.inputs[-1, 0] == pytest.approx(1.6**0.5 + 0.2, abs=2e-3)


@pytest.mark.parametrize(("name", "highest"), [("nonlinear", 1.502), ("linearized", 1.55)])
def test_a_limit_wins_over_the_setpoint(name, highest):
    """The linearisation's gain is a tenth too low over this step."""
    found = closed_loop(*tanks(controller=name, level={"max": 1.5, "tau_r": 0}), np.full(60, 2.0))
    assert found.outputs.max() < highest
    assert found.outputs[-1, 0] == pytest.approx(1.5, abs=2e-3)


def test_an_unstable_plant_is_held_and_only_nonlinear_mpc_accepts_it():
    text = LAG.replace("- y0) / 50", "+ y0) / 50")
    config = loop_for({"y0": {"tau_r": 40, "tau_u": 30}}, {"u0": {"min": -4, "max": 4}}, horizon=10, moves=4)
    model = model_for(text, config)
    found = closed_loop(model, config, build_controller(model, config), np.ones(120), noise=1, load=0.5)
    assert found.outputs[-30:].mean() == pytest.approx(1, abs=0.01)
    for other in ("3dof", "linearized", "pid"):
        with pytest.raises(Invalid, match="needs a plant that settles"):
            build_controller(model, config.model_copy(update={"controller": other}))


def test_the_filter_finds_a_hidden_state_and_a_parameter_and_follows_its_change():
    model, config, controller = tanks(estimate={"leak": {"uncertainty": 0.2, "min": 0}})
    pump = np.tile(np.repeat([[0.8], [1.4]], 15, axis=0), (12, 1))
    player, leak = Player(config.tuning(), pump, controller), np.repeat([0.0, 0.15], [120, 240])
    found = closed_loop(model, config, player, np.ones(360), noise=1, leak=leak).estimates
    assert found["leak"][:, 0].min() >= 0
    assert found["leak"][[119, -1], 0] == pytest.approx([0, 0.15], abs=0.005)
    assert found["upper"][-1, 0] == pytest.approx(1.4**2, abs=0.1)
    assert found["holdup"][-1, 0] == pytest.approx(found["upper"][-1, 0] + found["lower"][-1, 0])


def test_the_prediction_stands_in_for_a_bad_reading():
    _, _, controller = tanks()
    sample = Sample(np.ones(1), np.ones(1), np.empty(0), np.array([[1.5]]))
    first = controller.step(sample)
    second = controller.step(replace(sample, cv=np.array([np.nan]), mv=first.move))
    assert second.estimates["lower"].value == pytest.approx(first.prediction[0], abs=1e-6)


def test_when_time_is_up_the_first_step_is_used_and_is_better_than_none():
    sample = Sample(np.ones(1), np.ones(1), np.empty(0), np.array([[0.1]]))
    rushed, whole = (
        tanks(level={"tau_r": 0})[2].step(replace(sample, overdue=lambda late=late: late)) for late in (True, False)
    )
    errors = [np.square(decision.prediction - 0.1).sum() for decision in (whole, rushed)]
    assert rushed.failure is None
    assert errors[0] < errors[1] < 0.5 * 20 * 0.9**2


def test_a_users_cost_is_minimised():
    """At rest level = pump², and the linearised gain is 2, so 4·(level − 2) + 4 = 0 but for the horizon's end."""
    zone = {"setpoint": "none", "min": 0}
    loop = tanks(controller="linearized", criterion="custom", level=zone, horizon=200, moves=1)
    assert closed_loop(*loop, np.full(60, np.nan)).outputs[-1, 0] == pytest.approx(1, abs=0.05)
    loop = tanks(controller="linearized", criterion="custom", level=zone | {"min": 1.4})
    assert closed_loop(*loop, np.full(80, np.nan)).outputs[-1, 0] == pytest.approx(1.4, abs=0.005)


def test_the_fastest_batch_is_the_closed_form_and_an_unreachable_end_is_refused():
    """Full heat until the limit, and then along it."""
    text = """
time_unit = "s"
states = {"heat": 0, "made": 0}
inputs = {"power": 0}
def rates(heat, power):
    return {"heat": (power - heat) / 100, "made": heat / 500}
"""
    cv = {"made": {"end_point": 1.0}, "heat": {"setpoint": "none", "max": 1.0}}
    keys = {"controller": "linearized", "criterion": "minimum-time", "horizon": 10, "moves": 4}
    config = loop_for(cv, {"power": {"min": 0, "max": 2}}, batch_time=1500, **keys)
    model = model_for(text, config)
    found = closed_loop(model, config, build_controller(model, config), np.full((70, 2), np.nan))
    warm = 100 * np.log(2)
    least = warm + 500 - (2 * warm - 100)
    assert np.interp(1.0, found.outputs[:, 0], 10 * np.arange(70)) == pytest.approx(least, rel=0.005)
    assert found.outputs[:, 1].max() < 1.005
    with pytest.raises(Invalid, match="end_point can be reached"):
        build_controller(model, config.model_copy(update={"batch_time": 200.0}))


@given(st.floats(-3, 3), st.floats(-0.9, 0.9), st.floats(0.05, 2), st.floats(0.1, 2))
def test_the_tangent_and_the_penalty_reach_the_quadratic_programs_minimum(setpoint, start, max_move, most):
    tuning = Tuning(1.0, {"y0": CvTuning(max=most)}, {"u0": MvTuning(-1, 1, max_move)})
    layout = Layout.of(lags([[2.0]], [0.7], sample_time=1.0), tuning)
    objective, sample = (
        Objective(tuning, layout, 8, np.arange(3)),
        Sample(np.zeros(1), np.array([start]), np.empty(0), np.ones((1, 1))),
    )
    ahead = np.maximum(np.arange(1, 9)[:, None] - np.arange(3), 0)
    response = (2 * (1 - 0.7**ahead) * layout.mv_scale)[:, None]
    room, reference = objective.room(sample), np.full((8, 1), setpoint)
    goal = Goal(sample.mv, sample.cv, reference, room, np.ones(1, bool), objective.limits(None), sample.mv, bool)

    def cost(x):
        return objective.cost(goal, x, response @ x), *objective.slopes(goal, x, response @ x, response)

    found = minimise(cost, goal, layout.mv_scale, np.zeros(3))
    exact = objective.solve(Solver("daqp"), goal, np.zeros((8, 1)), response)
    assert np.abs(objective.plan(sample.mv, found)).max() <= 1 + 1e-12
    assert np.abs(found * layout.mv_scale).max() <= max_move + 1e-12
    assert cost(found)[0] == pytest.approx(cost(exact)[0], rel=2e-3, abs=1e-4)
