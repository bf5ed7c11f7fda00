"""The compiled kernels against the plain code, which runs in another interpreter."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from controllers.multi_model.fixed import FixedWeightsMpc
from controllers.three_dof import ThreeDofMpc
from controllers.tuning import CvTuning, DvTuning, MvTuning, Tuning
from identification.compiled import IS_FAST
from identification.models.arx import Poles
from identification.models.mod import ModModel
from identification.models.model import Regressors
from identification.models.surface import Surface
from tests.commands import ROOT
from tests.linear import control, lags, step_at


def results():
    """A curved model's answers near and far from its data, and its loops through limits, noise and lost readings."""
    random, linear = np.random.default_rng(0), lags([[1, 0.3, 0.5], [-0.4, 1, 0.2]], [0.8, 0.6], 1, 1)
    forms, edge = 0.01 * random.standard_normal((12, 6, 6)), np.full(5, 2.0)
    surface = Surface(
        linear.regressors, np.eye(5), -edge, edge, np.ones(5), 0.8, random.normal(size=(12, 5)), forms + forms.mT
    )
    model, found = ModModel(linear, [surface, None]), []
    for points in random.normal(size=(10, 4, 5)) * np.geomspace(0.3, 9, 10)[:, None, None]:
        found += [*model.linearize(points, random.random((4, 1))), model.predict(points, 0.7), model.support(points)]
    poles = Poles(Regressors(((0, 1), (0, 2), (1, 1), (1, 3))), 2)
    found.append(np.array([poles.are_within(0.45 * random.normal(size=(2, 4)), 0.9) for _ in range(200)]))
    cv = {"y0": CvTuning(4, 3, type_r=2, max=0.9), "y1": CvTuning(5, 4, type_u=2)}
    tuning = Tuning(1.0, cv, dict.fromkeys(("u0", "u1"), MvTuning(-2, 2, 0.2)), {"d0": DvTuning(3)}, solver="daqp")
    load = 0.01 * random.standard_normal((80, 2)) + step_at(50, 80, [0.2, 0])
    load[20:23, 1] = np.nan
    for prediction in ("trajectory", "frozen"):
        controller = ThreeDofMpc(model, replace(tuning, prediction=prediction))
        found.append(control(linear, controller, 80, step_at(5, 80, [1, -0.5]), step_at(30, 80), load, preview=True)[1])
    bank = FixedWeightsMpc(model, replace(tuning, weighting="bayesian"))
    found.append(control(linear, bank, 80, step_at(5, 80, [1, -0.5]), step_at(30, 80), load)[1])
    return np.concatenate([part.ravel() for part in found]).tolist()


@pytest.mark.skipif(not IS_FAST, reason="the fast extra is not installed")
def test_the_fast_path_gives_the_plain_ones_results(commands):
    code = "import json, tests.controllers.test_compiled as t; assert not t.IS_FAST; print(json.dumps(t.results()))"
    plain = commands.run("-c", code, program=[sys.executable], NUMBA_DISABLE_JIT="1", PYTHONPATH=str(ROOT))
    assert results() == pytest.approx(json.loads(plain.stdout), abs=1e-8)
