from dataclasses import replace

import numpy as np
import pytest

from controllers.registry import build
from controllers.tuning import CvTuning, MvTuning, Tuning
from studies.watched import Watched
from tests.linear import control, lags, step_at

MODEL = lags([[2.0]], [0.85], dead_time=1)
TUNING = Tuning(1.0, {"y0": CvTuning(5, 5)}, {"u0": MvTuning()})


def watch(gain, setpoints, loads):
    random = np.random.default_rng(0)
    steps = random.normal(size=(2, 1200))
    setpoints, loads = setpoints * steps[0].repeat(40)[:1200, None], loads * steps[1].repeat(37)[:1200, None]
    watched = Watched(build("3dof", MODEL, TUNING), MODEL)
    control(lags([[gain]], [0.85], 1), watched, 1200, setpoints, load=loads + random.normal(0, 0.02, (1200, 1)))
    return watched


@pytest.mark.parametrize("gain", [1.3, 3.0])
def test_a_wrong_gain_raises_the_alarm_and_its_size_is_found(gain):
    watched = watch(gain, setpoints=1, loads=0)
    assert watched.alarm < 250
    assert watched.health[-1].mismatch == pytest.approx(abs(1 - 2 / gain), rel=0.25)


@pytest.mark.parametrize(("load", "alarm"), [(0.7, False), (1.5, True)])
def test_only_a_large_lasting_offset_raises_the_alarm_at_a_constant_setpoint(load, alarm):
    model = replace(MODEL, centre=np.array([2.0, 1.0]))
    watched = Watched(build("3dof", model, TUNING), model)
    control(MODEL, watched, 500, load=step_at(10, 500, load))
    assert (watched.alarm is not None, watched.health[-1].offset) == (alarm, pytest.approx(load, rel=0.02))


@pytest.mark.parametrize(("setpoints", "loads"), [(1, 0), (0, 1), (1, 1), (0, 0)])
def test_upsets_that_the_inputs_answer_raise_no_alarm(setpoints, loads):
    watched = watch(2.0, setpoints, loads)
    assert watched.alarm is None
    assert loads or watched.health[-1].prediction_error == pytest.approx([0.02 * np.sqrt(2)], rel=0.15)
