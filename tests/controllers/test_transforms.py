from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.controller import Sample
from controllers.registry import build
from controllers.tuning import CvTuning, MvTuning, Tuning, TuningError
from controllers.vetting import identify
from identification.dataset import IdentificationError
from identification.modelfile import dumps, loads
from identification.options import FitOptions
from identification.transforms import TRANSFORMS
from identification.validation import validate
from tests.linear import lags, recording

LOGS = {"y0": "log", "u0": "log"}
LINEAR = lags([[2.0]], [0.8])
MODEL = replace(LINEAR, signals=replace(LINEAR.signals, transforms=LOGS))  # y = u² at rest


def loop(controller, setpoint, samples=80):
    y, u, rows = 1.0, np.ones(1), []
    for _ in range(samples):
        decision = controller.step(Sample(np.array([y]), u, np.empty(0), np.array([[setpoint]])))
        u = decision.move
        y = y**0.8 * u[0] ** 0.4
        rows.append((y, u[0]))
    return *np.array(rows).T, decision


@given(st.sampled_from(sorted(TRANSFORMS)), st.floats(0.001, 0.999))
def test_each_transform_comes_back(name, value):
    assert TRANSFORMS[name].back(TRANSFORMS[name].forward(np.array(value))) == pytest.approx(value)


@pytest.mark.parametrize("name", ["3dof", "multi-model", "pid"])
def test_setpoints_limits_and_moves_are_in_engineering_units(name):
    tuning = Tuning(1.0, {"y0": CvTuning(0, 3, min=0)}, {"u0": MvTuning(0, 6, 0.5)})
    outputs, inputs, decision = loop(build(name, MODEL, tuning), 25.0)
    assert (outputs[-1], inputs[-1], *decision.reference) == pytest.approx((25, 5, 25), rel=1e-3)
    assert inputs[:6] == pytest.approx([1.5, 2, 2.5, 3, 3.5, 4], abs=1e-3)
    assert loop(build(name, MODEL, tuning), 100.0)[1].max() == pytest.approx(6, abs=1e-3)
    limited = build(name, MODEL, replace(tuning, cv={"y0": CvTuning(3, 3, max=9)}))
    assert loop(limited, 25.0)[0][-1] == pytest.approx(9, rel=0.01)
    assert (limited.tuning.cv["y0"].max, limited.tuning.mv) == (9, tuning.mv)


@pytest.mark.parametrize("name", ["3dof", "multi-model", "pid"])
def test_readings_that_have_no_logarithm_still_give_a_sensible_move(name):
    controller = build(name, MODEL, Tuning(1.0, {"y0": CvTuning(3, 3)}, {"u0": MvTuning(0, 6, 0.5)}))
    for reading in (0.0, -0.1):
        decision = controller.step(Sample(np.array([reading]), np.zeros(1), np.empty(0), np.array([[4.0]])))
        assert decision.failure is None
        assert 0 < decision.move[0] <= 0.5001


def test_limits_that_leave_a_transform_no_room_are_refused():
    with pytest.raises(TuningError, match=r"mv\.u0: the model's log needs room above 0"):
        build("3dof", MODEL, Tuning(1.0, {"y0": CvTuning()}, {"u0": MvTuning(-2, 0)}))


def test_a_fit_on_log_scales_is_exact_is_scored_in_engineering_units_and_keeps_its_transforms():
    logs = recording(LINEAR, 300)
    data = replace(logs, values=np.exp(logs.values))
    data.values[100, 0] = 0.0
    model = loads(dumps(identify(data, FitOptions("arx", transforms=LOGS)).fit.model, {}))[0]
    score = validate(model, data)
    assert model.signals.transforms == LOGS
    assert score.simulated[50:99] == pytest.approx(data.outputs[50:99], rel=1e-4)
    with pytest.raises(IdentificationError, match=r"transforms\.y0: log needs values above 0"):
        identify(logs, FitOptions(transforms=LOGS))
