"""On a linear plant with an exact model, each time constant shapes its own response and no other."""

from itertools import product

import numpy as np
import pytest
from scipy.signal import lfilter

from controllers.three_dof import ThreeDofMpc
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from identification.models.mod import ModModel
from tests.linear import control, lags, step_at

POLES = [0.8, 0.6]
GAINS = np.array([[2.0, -1.0, 0.7], [0.5, 1.5, -0.4]])
PLANT = lags(GAINS, POLES, disturbances=1, sample_time=10.0)
SAMPLES, AT = 60, 5
STEP = step_at(AT, SAMPLES)
TAUS = list(product((0, 80), repeat=3))
MODELS = {"frozen": PLANT, "trajectory": ModModel(PLANT, [None, None])}


def controller(tau_r=0, tau_d=0, tau_u=0, kind=1, model=PLANT, move_weight=0):
    """The second output's time constants are half the first's."""
    cv = {"y0": CvTuning(tau_r, tau_u, kind, kind), "y1": CvTuning(tau_r / 2, tau_u / 2, kind, kind)}
    mv = dict.fromkeys(("u0", "u1"), MvTuning(move_weight=move_weight))
    return ThreeDofMpc(model, Tuning(10.0, cv, mv, {"d0": DvTuning(tau_d, kind)}, horizon=40, moves=40))


def lag(signal, tau):
    """Equation 18: (1 − α)q / (q − α)."""
    alpha = np.exp(-10 / tau) if tau else 0.0
    return lfilter([1 - alpha], [1, -alpha], signal)


def delayed(signal, samples=1):
    return np.concatenate([np.zeros(samples), signal[:-samples]])


@pytest.mark.parametrize("prediction", MODELS)
@pytest.mark.parametrize(("tau_r", "tau_d", "tau_u"), TAUS)
class TestEachResponseDependsOnItsOwnTimeConstantAlone:
    def test_setpoint(self, tau_r, tau_d, tau_u, prediction):
        mpc = controller(tau_r, tau_d, tau_u, model=MODELS[prediction])
        outputs, _, _ = control(PLANT, mpc, SAMPLES, setpoints=STEP * [1, -2])
        assert outputs[:, 0] == pytest.approx(delayed(lag(STEP[:, 0], tau_r)), abs=1e-5)
        assert outputs[:, 1] == pytest.approx(-2 * delayed(lag(STEP[:, 0], tau_r / 2)), abs=1e-5)

    def test_measured_disturbance(self, tau_r, tau_d, tau_u, prediction):
        """y = Gd·(1 − Fd)·d."""
        mpc = controller(tau_r, tau_d, tau_u, model=MODELS[prediction])
        outputs, _, _ = control(PLANT, mpc, SAMPLES, measured=STEP)
        uncompensated = STEP[:, 0] - lag(STEP[:, 0], tau_d)
        for output, pole, gain in zip(outputs.T, POLES, GAINS[:, 2], strict=True):
            assert output == pytest.approx(lfilter([0, gain * (1 - pole)], [1, -pole], uncompensated), abs=1e-5)

    def test_unmeasured_disturbance(self, tau_r, tau_d, tau_u, prediction):
        """y = (1 − Fu / q)·w."""
        mpc = controller(tau_r, tau_d, tau_u, model=MODELS[prediction])
        outputs, _, _ = control(PLANT, mpc, SAMPLES, load=STEP)
        for output, tau in zip(outputs.T, (tau_u, tau_u / 2), strict=True):
            assert output == pytest.approx(STEP[:, 0] - delayed(lag(STEP[:, 0], tau)), abs=1e-5)


def test_the_default_move_weight_barely_changes_the_response():
    outputs, _, _ = control(PLANT, controller(80, move_weight=MvTuning.move_weight), SAMPLES, setpoints=STEP)
    assert outputs[:, 0] == pytest.approx(delayed(lag(STEP[:, 0], 80)), abs=0.02)


@pytest.mark.parametrize(("preview", "late"), [(False, 4), (True, 0)])
def test_tau_r_follows_the_dead_time_unless_the_setpoint_was_scheduled(preview, late):
    plant = lags([[2.0]], [0.9], dead_time=4, sample_time=10.0)
    tuning = Tuning(10.0, {"y0": CvTuning(50, 0)}, {"u0": MvTuning(move_weight=0)}, horizon=44, moves=40)
    outputs, _, decisions = control(plant, ThreeDofMpc(plant, tuning), SAMPLES, setpoints=STEP, preview=preview)
    assert outputs[:, 0] == pytest.approx(delayed(lag(STEP[:, 0], 50), 1 + late), abs=1e-5)
    assert np.array([decision.reference for decision in decisions]) == pytest.approx(outputs, abs=1e-5)


@pytest.mark.parametrize("source", ["setpoints", "measured", "load"])
def test_a_type_2_filter_follows_a_ramp_where_type_1_lags(source):
    ramp = 0.01 * np.arange(300)[:, None]
    errors = []
    for kind in (1, 2):
        outputs, _, _ = control(PLANT, controller(80, 80, 80, kind), 300, **{source: ramp})
        errors.append(abs(outputs[-1, 0] - (ramp[-2, 0] if source == "setpoints" else 0)))
    assert errors[0] > 0.04
    assert errors[1] < 1e-5


def test_a_forecast_lets_the_inputs_move_before_the_disturbance_comes():
    plant = lags([[1.0, 1.0]], [0.8], disturbances=1)
    tuning = Tuning(1.0, {"y0": CvTuning(0, 0)}, {"u0": MvTuning(max_move=0.2)}, {"d0": DvTuning()})
    blind, told = (
        control(plant, ThreeDofMpc(plant, tuning), 50, measured=step_at(15, 50), forecast=known)
        for known in (False, True)
    )
    assert blind[1][14] == 0
    assert told[1][14] < -0.2
    assert np.sum(told[0] ** 2) < 0.2 * np.sum(blind[0] ** 2)


def test_limits_see_the_unfiltered_disturbance():
    plant = lags([[1.0, 1.0]], [0.8], disturbances=1)
    peaks = []
    for limit in (np.inf, 0.2):
        tuning = Tuning(1.0, {"y0": CvTuning(0, 0, max=limit)}, {"u0": MvTuning()}, {"d0": DvTuning(tau_d=30)})
        peaks.append(control(plant, ThreeDofMpc(plant, tuning), 60, measured=STEP)[0].max())
    assert peaks[0] > 0.6
    assert peaks[1] == pytest.approx(0.2, abs=0.005)
