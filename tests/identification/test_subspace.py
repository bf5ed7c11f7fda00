from dataclasses import replace

import numpy as np
import pytest

from controllers.vetting import identify
from db.files.datasets import read_dataset
from db.files.historian import ReadOptions
from identification.dataset import Dataset, IdentificationError, Signals
from identification.modelfile import dumps, loads
from identification.options import FitOptions
from identification.simulation import step_response
from identification.subspace import Subspace
from identification.validation import validate

A, B, C = np.array([[0.9, 0.2], [0.0, 0.6]]), np.array([[0.1, 0.0], [0.2, 0.4]]), np.array([[1.0, 0.0], [0.3, -1.0]])
STEPS = np.cumsum([C @ np.linalg.matrix_power(A, k) @ B for k in range(60)], axis=0)
SIGNALS = Signals(("y0", "y1"), ("u0", "u1"), (), 1.0)


def closed_loop(rows, seed=0):
    """Under proportional feedback, which feeds the coloured noise back into the inputs."""
    random, x, table = np.random.default_rng(seed), np.zeros(2), []
    for setpoint in random.normal(size=(rows // 5, 2)).repeat(5, axis=0):
        y = C @ x + 0.1 * random.standard_normal(2)
        u = [0.5, -0.8] * (setpoint - y)
        table.append([*y, *u])
        x = A @ x + B @ u + 0.1 * random.standard_normal(2)
    return Dataset(SIGNALS, np.array(table))


def test_in_closed_loop_the_estimates_converge_as_the_data_grow():
    recordings = [closed_loop(40_000, seed) for seed in range(3)]
    errors = [
        np.mean(
            [np.abs(step_response(Subspace(data.rows(0, rows), 8).model(2), 60) - STEPS).max() for data in recordings]
        )
        for rows in (400, 4000, 40_000)
    ]
    assert errors[1] < 0.6 * errors[0]
    assert errors[2] < min(0.6 * errors[1], 0.02 * np.abs(STEPS).max())


def test_the_order_is_found_and_the_model_comes_back_from_its_file():
    found = identify(closed_loop(2000), FitOptions("subspace")).fit
    copy = loads(dumps(found.model, {}))[0]
    assert (found.settings["y0"]["order"], copy.method) == (2, "subspace")
    assert (copy.system.noise == found.model.system.noise).all()


def test_no_row_is_built_across_a_gap():
    first, second = closed_loop(1000), closed_loop(1000, seed=1)
    gap = np.full((1, 4), np.nan)
    models = [
        Subspace(replace(first, values=np.vstack([a.values, gap, b.values])), 8).model(2, "output")
        for a, b in ((first, second), (second, first))
    ]
    assert models[0].slopes == pytest.approx(models[1].slopes, abs=1e-8)


def test_a_disturbance_model_that_fails_the_rank_condition_is_refused():
    subspace = Subspace(closed_loop(1000), 8)
    assert subspace.model(2, "y0,u1").system.cd.tolist() == [[1, 0], [0, 0]]
    for choice, message in (("u0,u0", "rank condition"), ("y0", "needs 2 variables")):
        with pytest.raises(IdentificationError, match=message):
            subspace.model(2, choice)


def test_the_laboratory_heater(recordings):
    signals = Signals(("T1", "T2"), ("Q1", "Q2"))
    a, b = (read_dataset([recordings / f"tclab_closed_loop_{name}.csv"], signals, ReadOptions())[0] for name in "ab")
    model = identify(a, FitOptions("subspace")).fit.model
    assert len(model.system.a) <= 8
    assert (validate(model, b, 50).rmse <= [0.70, 1.50]).all()
