from dataclasses import replace

import numpy as np
import pytest

from controllers.controller import Sample
from controllers.registry import build
from controllers.tuning import CvTuning, MvTuning, Tuning, TuningError
from tests.banks import typed
from tests.linear import control, lags, step_at

PLANT = lags([[2.0]], [np.exp(-1 / 20)])
TUNING = Tuning(1.0, {"y0": CvTuning(8, 4)}, {"u0": MvTuning()})


def sample(cv, mv, setpoint, **more):
    return Sample(np.array([cv], float), np.array([mv], float), np.empty(0), np.array([[setpoint]], float), **more)


def test_on_a_first_order_plant_tau_r_and_tau_u_have_their_exact_meaning():
    k = np.arange(60)
    assert control(PLANT, build("pid", PLANT, TUNING), 60, 1.0)[0][:, 0] == pytest.approx(1 - np.exp(-k / 8), abs=1e-5)
    upset = control(PLANT, build("pid", PLANT, TUNING), 61, load=step_at(1, 61))[0]
    assert upset[1:, 0] == pytest.approx(np.exp(-k / 4), abs=1e-5)


def test_the_settings_are_riveras_for_a_second_order_plant_with_dead_time():
    transfer = {"y0": {"u0": {"gain": -2, "lags": [100, 40], "dead_time": 10}}}
    model = typed({"outputs": ["y0"], "inputs": ["u0"], "models": {"a": {"transfer": transfer}}})
    cv = build("pid", model, replace(TUNING, cv={"y0": CvTuning(50, 50)})).tuning.cv["y0"]
    expected = 140 / (-2 * (50 + 10)), 140, 100 * 40 / 140
    assert (cv.gain, cv.integral_time, cv.derivative_time) == pytest.approx(expected, rel=0.02)


def test_pairs_follow_the_relative_gains_and_the_loops_settle():
    plant = lags([[0.3, -2.0], [1.5, 0.4]], [0.9, 0.8], dead_time=2)
    tuning = Tuning(1.0, dict.fromkeys(("y0", "y1"), CvTuning()), dict.fromkeys(("u0", "u1"), MvTuning()))
    controller = build("pid", plant, tuning)
    assert [cv.paired_with for cv in controller.tuning.cv.values()] == ["u1", "u0"]
    assert control(plant, controller, 250, [1, -1])[0][-1] == pytest.approx([1, -1], abs=1e-4)


@pytest.mark.parametrize("clamped_by", ["max", "the PLC"])
def test_a_saturated_input_does_not_wind_up(clamped_by):
    mv = MvTuning(max=1) if clamped_by == "max" else MvTuning()
    controller = build("pid", PLANT, replace(TUNING, cv={"y0": CvTuning(0, 4)}, mv={"u0": mv}))
    for _ in range(500):
        assert controller.step(sample(2, 1, 10)).move >= 1
    assert controller.step(sample(2, 1, 1.9)).move < 1


def test_closing_retuning_and_a_bad_reading_move_nothing():
    controller = build("pid", None, replace(TUNING, cv={"y0": CvTuning(gain=3, integral_time=9, derivative_time=2)}))
    for active in (False, True, True):
        assert controller.step(sample(7, 1, 7 if active else 99, active=active)).move == pytest.approx([1])
    move = controller.step(sample(7, 1, 7.5)).move[0]
    assert move == pytest.approx(2.5)
    assert controller.step(sample(np.nan, move, 7.5)).move == [move]
    controller.retune(replace(TUNING, cv={"y0": CvTuning(gain=30, integral_time=9)}))
    assert controller.step(sample(7, move, 7.5)).move == pytest.approx([move])


def test_the_move_limit_and_the_wind_up_flags_hold():
    tuning = replace(TUNING, cv={"y0": CvTuning(0, 1)}, mv={"u0": MvTuning(max_move=0.2)})
    controller = build("pid", PLANT, tuning)
    assert controller.step(sample(0, 0, 5)).move == pytest.approx([0.2])
    assert controller.step(sample(0, 0.2, 5, movable=np.array([[True], [False]]))).move == [0.2]


def test_an_input_that_was_switched_off_comes_back_without_a_kick():
    controller = build("pid", PLANT, TUNING)
    for _ in range(100):
        controller.step(sample(0, 0, 1, movable=np.zeros((2, 1), dtype=bool)))
    assert controller.step(sample(0, 0, 1)).move == build("pid", PLANT, TUNING).step(sample(0, 0, 1)).move


def test_without_a_model_it_asks_for_what_it_cannot_know():
    with pytest.raises(TuningError, match=r"cv\.y0\.gain: without a model"):
        build("pid", None, TUNING)
    with pytest.raises(TuningError, match=r"cv\.y0\.paired_with"):
        build("pid", None, Tuning(1.0, {"y0": CvTuning(gain=1, integral_time=5)}, dict.fromkeys("ab", MvTuning())))
