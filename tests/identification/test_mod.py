import numpy as np
import pytest

from identification import simulation
from identification.simulation import Simulation, step_response
from identification.validation import free_run, validate
from tests.linear import lags, stepwise


@pytest.mark.parametrize("trust", [1.0, 0.4])
def test_the_slopes_are_the_derivatives_of_the_prediction(reactor, trust):
    data, model = reactor
    points = model.regressors.at(data.values, np.arange(100, 1000, 90))
    points[0] += 8 * model.spread[model.regressors.columns]  # far outside the data too
    values, slopes = model.linearize(points, trust)
    assert values == pytest.approx(model.predict(points, trust))
    for term, step in enumerate(1e-5 * np.eye(points.shape[1])):
        difference = (model.predict(points + step, trust) - model.predict(points - step, trust)) / 2e-5
        assert slopes[:, :, term] == pytest.approx(difference, abs=1e-5)


def test_far_from_the_data_the_slopes_are_the_linear_models_and_support_is_gone(reactor):
    data, model = reactor
    columns = model.regressors.columns
    far = (model.centre + 20 * model.spread)[None, columns]
    assert model.linearize(far)[1][0] == pytest.approx(model.linear.slopes)
    assert model.support(far) == [0]
    assert model.support(model.regressors.at(data.values, np.arange(50, 1000))).min() == 1


def test_without_trust_the_model_is_its_linear_part(reactor):
    data, model = reactor
    points = model.regressors.at(data.values, np.arange(50, 60))
    assert model.predict(points, 0.0) == pytest.approx(model.linear.predict(points))


@pytest.mark.parametrize("newton_steps", [10, 0])
def test_a_simulation_equals_the_plain_recursion(reactor, monkeypatch, newton_steps):
    monkeypatch.setattr(simulation, "NEWTON_STEPS", newton_steps)
    data, model = reactor
    table, depth = data.values[:300].copy(), model.regressors.depth
    expected = stepwise(model, table, depth)
    Simulation(model, len(table) - depth).run(table)
    assert table == pytest.approx(expected, abs=1e-6)


def test_a_free_run_does_not_use_measurements_after_the_warm_up(reactor):
    data, model = reactor
    spoilt = data.values.copy()
    spoilt[50:, :2] = spoilt[:49:-1, :2]
    assert free_run(model, spoilt, 50) == pytest.approx(free_run(model, data.values, 50), abs=1e-6)


def test_the_score_is_the_papers_equation_50_on_the_rows_after_the_warm_up(reactor):
    data, model = reactor
    measured, simulated = data.outputs[50:], stepwise(model, data.values, 50)[50:, :2]
    error = np.linalg.norm(measured - simulated, axis=0)
    score = validate(model, data, 50)
    assert score.fit == pytest.approx(100 * (1 - error / np.linalg.norm(measured - measured.mean(axis=0), axis=0)))
    assert score.rmse == pytest.approx(error / np.sqrt(len(measured)), rel=1e-5)


def test_the_step_response_of_a_lag_with_dead_time():
    response = step_response(lags([[2.0]], [0.8], dead_time=3), 10)[:, 0, 0]
    assert response == pytest.approx(2 * (1 - 0.8 ** np.maximum(np.arange(1, 11) - 3, 0)))
