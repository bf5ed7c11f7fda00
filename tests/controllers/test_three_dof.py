from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controllers.controller import Sample
from controllers.mpc.layout import Layout
from controllers.three_dof import ThreeDofMpc
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning, TuningError
from identification.models.model import Regressors
from tests.linear import control, lags, step_at

PLANT = lags([[2.0]], [0.9], dead_time=2)
CV = {"y0": CvTuning(5, 5)}
TUNING = Tuning(1.0, CV, {"u0": MvTuning()})


def sample(cv, mv, setpoint, active=True):
    return Sample(
        np.array([cv], float), np.array([mv], float), np.empty(0), np.array([[setpoint]], float), active=active
    )


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["osqp", "daqp"]))
def test_on_any_plant_a_move_exists_and_the_plan_keeps_the_hard_limits(seed, solver):
    random = np.random.default_rng(seed)
    outputs, inputs = random.integers(1, 4, 2)
    plant = lags(random.normal(size=(outputs, inputs)), random.uniform(0, 0.95, outputs), int(random.integers(3)))
    reach, speed = random.uniform(0.05, 1, 2)
    cv = CvTuning(random.choice([0, 3]), random.choice([0, 3]), min=-0.5, max=random.uniform(-0.4, 2))
    mv = MvTuning(-reach, reach, speed, random.choice([0, 0.1]), random.choice([None, 0.0]))
    signals = plant.signals
    tuning = Tuning(1.0, dict.fromkeys(signals.outputs, cv), dict.fromkeys(signals.inputs, mv), solver=solver)
    setpoints, load = random.normal(size=(2, 25, outputs))
    _, moved, decisions = control(plant, ThreeDofMpc(plant, tuning), 25, setpoints=3 * setpoints, load=load)
    for before, decision in zip([0 * moved[0], *moved], decisions, strict=False):
        assert decision.failure is None
        assert np.abs(decision.plan).max() <= reach + 1e-3
        assert np.abs(np.diff([before, *decision.plan], axis=0)).max() <= speed + 1e-3


def test_both_solvers_give_the_same_moves():
    tuning = replace(TUNING, cv={"y0": CvTuning(0, 3, max=0.9)}, mv={"u0": MvTuning(-1, 0.6, 0.1)})
    first, second = (
        control(PLANT, ThreeDofMpc(PLANT, replace(tuning, solver=name)), 60, setpoints=1.0)[1]
        for name in ("osqp", "daqp")
    )
    assert first.max() == pytest.approx(0.6, abs=1e-4)
    assert first == pytest.approx(second, abs=1e-3)


@pytest.mark.parametrize("gain", [1.0, 3.5])
def test_a_wrong_gain_and_lag_leave_no_offset(gain):
    outputs, _, _ = control(lags([[gain]], [0.85], 2), ThreeDofMpc(PLANT, TUNING), 250, setpoints=1.0, load=0.3)
    assert outputs[-20:] == pytest.approx(1, abs=1e-4)


def test_a_saturated_input_does_not_wind_up():
    tuning = replace(TUNING, cv={"y0": CvTuning(0, 5)}, mv={"u0": MvTuning(-1, 1)})
    _, inputs, _ = control(PLANT, ThreeDofMpc(PLANT, tuning), 120, setpoints=10 - step_at(100, 120, 10))
    assert inputs[99] == pytest.approx(1, abs=1e-4)
    assert inputs[100] < 0


def test_a_zone_is_left_alone_until_a_limit_is_threatened():
    tuning = replace(TUNING, cv={"y0": CvTuning(5, 2, min=-1, max=1)})
    load = step_at(5, 200, 0.5) + step_at(60, 200, 1.0)
    outputs, inputs, _ = control(PLANT, ThreeDofMpc(PLANT, tuning), 200, setpoints=np.nan, load=load)
    assert np.abs(inputs[:60]).max() < 1e-9
    assert outputs[70:].max() <= 1.002


def test_a_spare_input_goes_to_its_target_and_the_output_keeps_its_setpoint():
    plant = lags([[1.0, 2.0]], [0.8])
    tuning = Tuning(1.0, CV, {"u0": MvTuning(target=0.7), "u1": MvTuning()})
    outputs, inputs, _ = control(plant, ThreeDofMpc(plant, tuning), 150, setpoints=1.0)
    assert (*outputs[-1], *inputs[-1]) == pytest.approx((1, 0.7, 0.15), abs=1e-3)


@pytest.mark.parametrize("other", [None, MvTuning(min=0.4, max=1)])
def test_a_target_gives_way_to_a_setpoint(other):
    plant = lags([[1.0, 2.0]] if other else [[1.0]], [0.8])
    tuning = Tuning(1.0, CV, {"u0": MvTuning(target=3.0)} | ({"u1": other} if other else {}))
    assert control(plant, ThreeDofMpc(plant, tuning), 150, setpoints=1.0)[0][-1] == pytest.approx(1, abs=1e-3)


def test_taking_over_a_plant_that_the_model_misjudges_moves_nothing():
    controller = ThreeDofMpc(PLANT, TUNING)
    for _ in range(3):
        assert controller.step(sample(7, 1, 99, active=False)).move == [1]
    for _ in range(5):
        assert controller.step(sample(7, 1, 7)).move == pytest.approx([1], abs=1e-9)


def test_retuning_at_rest_moves_nothing_and_a_refused_tuning_changes_nothing():
    controller = ThreeDofMpc(PLANT, TUNING)
    outputs, inputs, _ = control(PLANT, controller, 200, setpoints=1.0, load=0.4)
    controller.retune(replace(TUNING, cv={"y0": CvTuning(0, 0, 2, 2)}, horizon=25, moves=3, solver="daqp"))
    with pytest.raises(TuningError, match="horizon: 2 samples do not reach past the dead time of 2"):
        controller.retune(replace(TUNING, horizon=2))
    assert controller.tuning.horizon == 25
    assert controller.step(sample(outputs[-1, 0], inputs[-1, 0], 1)).move == pytest.approx(inputs[-1], abs=1e-6)


def test_the_prediction_stands_in_for_a_bad_reading():
    expected = control(PLANT, ThreeDofMpc(PLANT, TUNING), 30, setpoints=1.0)[1]
    lost = np.where((np.arange(30) > 5) & (np.arange(30) < 12), np.nan, 0)[:, None]
    assert control(PLANT, ThreeDofMpc(PLANT, TUNING), 30, setpoints=1.0, load=lost)[1] == pytest.approx(expected)


def test_an_input_outside_its_limits_returns_at_its_move_limit():
    controller = ThreeDofMpc(PLANT, replace(TUNING, mv={"u0": MvTuning(0, 1, 0.5)}))
    assert controller.step(sample(6, 3, 6)).plan[:4, 0] == pytest.approx([2.5, 2, 1.5, 1], abs=1e-4)


def test_a_failed_solve_holds_the_input_and_the_next_sample_recovers():
    controller = ThreeDofMpc(PLANT, TUNING)
    controller.step(sample(2, 1, 2))
    failed = controller.step(sample(1e308, 1, 2))
    assert failed.failure
    assert failed.move == [1]
    assert controller.step(sample(2, 1, 2)).failure is None


def test_variables_are_matched_by_name_in_any_order_and_role():
    plant = lags([[2.0, 0.3, 1.0], [0.5, -1.0, 0.2]], [0.8, 0.5], disturbances=1)
    cv = {"y0": CvTuning(4, 2), "y1": CvTuning(9, 6)}
    straight = Tuning(1.0, cv, {"u0": MvTuning(), "d0": MvTuning()}, {"u1": DvTuning(3)})
    turned = Tuning(
        1.0, dict(reversed(cv.items())), dict(reversed(straight.mv.items())), {"x": DvTuning(), **straight.dv}
    )
    first, second = ThreeDofMpc(plant, straight), ThreeDofMpc(plant, turned)
    for y, u, r, d in np.random.default_rng(0).normal(size=(5, 4, 2)):
        expected = first.step(Sample(y, u, d[1:], r[None])).move
        assert second.step(Sample(y[::-1], u[::-1], d, r[None, ::-1])).move[::-1] == pytest.approx(expected)


def test_what_is_not_tuned_comes_from_the_models_own_response():
    plant = lags([[2.0]], [np.exp(-1 / 20)], dead_time=5, sample_time=3.0)
    tuning = ThreeDofMpc(plant, Tuning(3.0, {"y0": CvTuning()}, {"u0": MvTuning()})).tuning
    assert (tuning.cv["y0"].tau_r, tuning.cv["y0"].tau_u) == pytest.approx((60, 60), rel=0.05)
    assert tuning.horizon == pytest.approx(5 + 4 * 20, abs=3)


def test_a_faint_first_response_counts_as_dead_time():
    terms = Regressors(((0, 1), (1, 2), (1, 3)))
    noisy = replace(PLANT, regressors=terms, slopes=np.array([[0.9, -0.004, 0.204]]))
    assert Layout.of(noisy, TUNING).dead_time == Layout.of(PLANT, TUNING).dead_time == [2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cv": {"level": CvTuning()}}, "cv.level: the model has no such output; it has y0"),
        ({"mv": {"pump": MvTuning()}}, "mv.pump: the model has no such input"),
        ({"sample_time": 5.0}, "sample_time: the loop's is 5 s but the model's is 1 s"),
        ({"horizon": 10, "moves": 11}, "moves: 11 is more than the horizon of 10"),
    ],
)
def test_a_tuning_that_does_not_suit_the_model_is_refused_with_the_key(change, message):
    with pytest.raises(TuningError, match=message):
        ThreeDofMpc(PLANT, replace(TUNING, **change))
