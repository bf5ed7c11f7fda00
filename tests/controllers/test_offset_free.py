from dataclasses import replace

import numpy as np
import pytest

from controllers.mpc.layout import Layout
from controllers.offset_free.estimators import KalmanFilter, MovingHorizon
from controllers.registry import build
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from identification.subspace import Subspace
from tests.identification.test_subspace import closed_loop
from tests.linear import control, lags, step_at

SUBSPACE = Subspace(closed_loop(2000), 8)
TUNING = Tuning(1.0, dict.fromkeys(("y0", "y1"), CvTuning(4)), dict.fromkeys(("u0", "u1"), MvTuning(move_weight=0.5)))
ANYWHERE = np.array([[-np.inf] * 2, [np.inf] * 2])


def test_two_samples_of_horizon_give_the_moves_of_an_endless_one():
    plant = lags([[2.0]], [0.95])
    tuning = Tuning(1.0, {"y0": CvTuning(0, 0)}, {"u0": MvTuning(move_weight=3)}, horizon=2, moves=2)
    effort = (3 / Layout.of(plant, tuning).mv_scale[0]) ** 2
    a, b, cost = np.array([[0.95, 0.1], [0, 1]]), np.array([0.1, 1]), np.zeros((2, 2))
    for _ in range(2000):  # Riccati's recursion, for the state (y, u) and a move
        ahead = cost + np.diag([1, 0])
        gain = b @ ahead @ a / (effort + b @ ahead @ b)
        cost = a.T @ ahead @ (a - np.outer(b, gain))
    outputs, inputs, _ = control(plant, build("offset-free", plant, tuning), 20, 1.0)
    before = np.append(0, inputs[:-1])
    assert inputs[:, 0] == pytest.approx(before - np.column_stack([outputs - 1, before - 0.5]) @ gain, abs=1e-4)


@pytest.mark.parametrize("estimator", ["kalman", "mhe"])
def test_a_plant_unlike_the_model_gets_no_offset_with_no_estimator_tuning(estimator):
    model = SUBSPACE.model(2, "output")
    plant = replace(model, slopes=model.slopes * np.where(model.regressors.columns < 2, 1, 1.3))
    controller = build("offset-free", model, replace(TUNING, estimator=estimator))
    assert control(plant, controller, 250, [1, -1], load=step_at(30, 250, [0.5, 0.2]))[0][-1] == pytest.approx(
        [1, -1], abs=1e-3
    )


def test_every_disturbance_model_gives_the_same_control():
    models = [SUBSPACE.model(2, choice) for choice in ("output", "input", "mixed", "y1,u0")]
    moves = [
        control(models[0], build("offset-free", m, TUNING), 30, [1, 0], load=step_at(9, 30, [1, 1]))[1] for m in models
    ]
    assert moves[1].any()
    assert np.ptp(moves, axis=0).max() < 1e-5


def test_with_another_kind_of_model_the_three_time_constants_keep_their_meaning():
    plant = lags([[2.0, 1.0]], [0.8], dead_time=2, disturbances=1)
    tuning = Tuning(1.0, {"y0": CvTuning(4, 6)}, {"u0": MvTuning(move_weight=0)}, {"d0": DvTuning(3)})
    script = {"setpoints": step_at(2, 70), "measured": step_at(25, 70), "load": step_at(45, 70)}
    expected = control(plant, build("3dof", plant, tuning), 70, **script)[0]
    assert control(plant, build("offset-free", plant, tuning), 70, **script)[0] == pytest.approx(expected, abs=1e-3)


def test_the_target_is_the_nearest_that_the_limits_allow():
    plant = lags([[1.0, 1.0]], [0.8])
    mv = {"u0": MvTuning(0, 1), "u1": MvTuning(0, 1, target=0.2)}
    for cv, setpoint, expected in (
        (CvTuning(), 1.0, [0.8, 0.2]),
        (CvTuning(), 5.0, [1, 1]),
        (CvTuning(max=1.5), 5.0, [1, 0.5]),
    ):
        inputs = control(plant, build("offset-free", plant, Tuning(1.0, {"y0": cv}, mv)), 120, setpoint)[1]
        assert inputs[-1] == pytest.approx(expected, abs=0.01)


def test_the_moving_horizon_is_the_kalman_filter_until_a_bound_is_in_the_way():
    system = SUBSPACE.model(2, "output").system
    kalman, free, bounded = KalmanFilter(system, None), MovingHorizon(system, None), MovingHorizon(system, None)
    lowest = []
    for row in np.random.default_rng(0).normal(size=(25, 4)):
        expected = kalman.update(row[:2], row[2:], ANYWHERE)
        assert np.array(free.update(row[:2], row[2:], ANYWHERE)) == pytest.approx(np.array(expected), abs=1e-5)
        kept = bounded.update(row[:2], row[2:], np.array([[-0.3, -np.inf], [np.inf] * 2]))
        lowest.append([system.joint[2][0] @ estimate[0] for estimate in (expected, kept)])
    assert np.min(lowest, axis=0)[0] < -0.5
    assert np.min(lowest, axis=0)[1] >= -0.3001


def test_a_bad_reading_and_a_change_of_estimator_move_nothing_at_rest():
    model = SUBSPACE.model(2, "output")
    controller, step = build("offset-free", model, TUNING), []

    class Changing:
        def step(self, sample):
            step.append(sample)
            if len(step) == 150:
                controller.retune(replace(TUNING, estimator="mhe"))
            return controller.step(replace(sample, cv=sample.cv * [np.nan, 1]) if len(step) in (140, 160) else sample)

    assert np.ptp(control(model, Changing(), 170, [1, -1], load=0.3)[1][130:], axis=0).max() < 1e-3
