import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from identification.modelfile import dumps, loads
from identification.simulation import step_response
from server.config.model_source import ModelSource
from server.errors import Invalid
from studies.examples import example
from tests.banks import lag_bank, loop_for, typed
from tests.commands import ROOT
from tests.rig import merged

TIMES = np.arange(1, 121)
COOLANT = tomllib.loads(example("coolant-bank.toml"))


def entry(**transfer):
    return {"outputs": ["y"], "inputs": ["u"], "time_unit": 1, "models": {"only": {"transfer": {"y": {"u": transfer}}}}}


@pytest.mark.parametrize(
    ("transfer", "expected"),
    [
        ({"gain": 2, "lags": ["20 s"], "dead_time": 7.5}, lambda t: 2 - 2 * np.exp(-np.maximum(t - 7.5, 0) / 20)),
        ({"gain": 1, "lags": [10, 10]}, lambda t: 1 - (1 + t / 10) * np.exp(-t / 10)),
        ({"gain": 1, "lags": [10], "leads": [4]}, lambda t: 1 - 0.6 * np.exp(-t / 10)),
        ({"gain": -3, "dead_time": 4}, lambda t: -3.0 * (t > 4)),
        ({"numerator": [-5, 1], "denominator": [50, 15, 1]}, lambda t: 1 - 3 * np.exp(-t / 10) + 2 * np.exp(-t / 5)),
        ({"gain": 1, "lags": [10, 5], "leads": ["-5 s"]}, lambda t: 1 - 3 * np.exp(-t / 10) + 2 * np.exp(-t / 5)),
        ({"gain": 0.5, "integrating": True, "dead_time": 3}, lambda t: 0.5 * np.maximum(t - 3, 0)),
        ({"numerator": [2], "denominator": [4, 0]}, lambda t: 0.5 * t),
        ({"steps": [0, -1, 3], "every": 10, "dead_time": 5}, lambda t: np.interp(t, [5, 15, 25], [0, -1, 3])),
        ({"steps": [0, 0, 1], "every": 10, "integrating": True}, lambda t: 0.1 * np.maximum(t - 10, 0)),
    ],
)
def test_a_transfer_function_has_its_closed_form_step_response(transfer, expected):
    assert step_response(typed(entry(**transfer), 2.0), 120)[:, 0, 0] == pytest.approx(expected(2.0 * TIMES), abs=1e-6)


def test_an_integrating_gain_needs_its_time_unit():
    with pytest.raises(Invalid, match="time_unit: is required"):
        typed(merged(entry(gain=1, integrating=True), {"time_unit": None}))
    assert step_response(typed(entry(gain=6, integrating=True) | {"time_unit": "1\xa0min"}), 10)[-1] == pytest.approx(1)


def test_a_lagged_integrator_keeps_its_exact_slope_through_the_model_file():
    model = loads(dumps(typed(entry(gain=0.5, lags=[8], integrating=True)), {}))[0]
    response = step_response(model, 120)[:, 0, 0]
    assert response == pytest.approx(0.5 * (TIMES - 8 + 8 * np.exp(-TIMES / 8)), abs=0.02)
    assert response[-1] - response[-2] == pytest.approx(0.5, abs=1e-6)


def test_one_model_needs_no_name_and_may_have_dozens_of_lags_in_an_output():
    lags, inputs = np.linspace(2, 30, 25), [f"u{j}" for j in range(25)]
    row = {u: {"gain": 1, "lags": [lag], "dead_time": 0.3 * lag} for u, lag in zip(inputs, lags.tolist(), strict=True)}
    response = step_response(typed({"outputs": ["y"], "inputs": inputs, "transfer": {"y": row}}), 900)[:, 0]
    assert response[:120] == pytest.approx(-np.expm1(-np.maximum(TIMES[:, None] / lags - 0.3, 0)), abs=1e-3)
    assert response[-1] == pytest.approx(1, abs=1e-9)
    with pytest.raises(Invalid, match=r"^transfer.y.u0.gain: give"):
        typed({"outputs": ["y"], "inputs": inputs, "transfer": {"y": {"u0": {}}}})


def test_a_tiny_gain_keeps_its_zero():
    usual, tiny = (typed(entry(gain=gain, lags=[90, 60, 30], leads=[20])) for gain in (1, 1e-12))
    assert 1e12 * step_response(tiny, 120) == pytest.approx(step_response(usual, 120), abs=1e-6)


def test_polynomials_are_in_the_time_unit_of_the_file():
    minutes = typed(entry(numerator=[3], denominator=[0.5, 1]) | {"time_unit": "1 min"})
    assert step_response(minutes, 120)[:, 0, 0] == pytest.approx(3 - 3 * np.exp(-TIMES / 30))


def test_many_slow_lags_into_one_output_stay_accurate():
    lags = {f"u{i}": lag for i, lag in enumerate([50, 60, 50.5, 45, 40, 33, 25])}
    row = {name: {"gain": 1, "lags": [lag], "dead_time": lag / 3} for name, lag in lags.items()}
    bank = typed({"outputs": ["y"], "inputs": list(lags), "models": {"only": {"transfer": {"y": row}}}})
    taus = np.array(list(lags.values()))
    expected = 1 - np.exp(-np.maximum(np.arange(1, 401)[:, None] - taus / 3, 0) / taus)
    assert step_response(bank, 400)[:, 0] == pytest.approx(expected, abs=1e-5)


@given(st.integers(0, 10**6))
def test_matrices_with_unmeasured_states_respond_as_scipy_says(seed):
    random = np.random.default_rng(seed)
    states, outputs, inputs = random.integers(1, 7), random.integers(1, 4), random.integers(1, 4)
    a = random.normal(size=(states, states))
    a *= random.uniform(0.1, 0.98) / np.abs(np.linalg.eigvals(a)).max()
    b, c = random.normal(size=(states, inputs)), random.normal(size=(outputs, states))
    c *= 10 ** random.uniform(-3, 3, (outputs, 1))
    model = {"sample_time": 1, "A": a.tolist(), "B": b.tolist(), "C": c.tolist()}
    names = {"outputs": [f"y{i}" for i in range(outputs)], "inputs": [f"u{i}" for i in range(inputs)]}
    expected = np.stack(signal.dstep((a, b, c, np.zeros((outputs, inputs)), 1), n=121)[1], axis=2)[1:]
    found = step_response(typed(names | {"models": {"only": model}}), 120)
    assert (np.abs(found - expected) <= 1e-5 * np.abs(expected).max(axis=0)).all()


def test_each_model_rests_at_its_operating_point_and_rules_there():
    bank = typed(COOLANT, 5.0)
    points = bank.operating_points[:, bank.regressors.columns]
    assert np.einsum("mmo->mo", bank.each(points)) == pytest.approx(bank.operating_points[:, :2])
    assert bank.validity(points).argmax(axis=1).tolist() == [0, 1, 2, 3, 4]


def test_the_slopes_of_the_blend_are_its_derivatives_and_it_comes_back_from_a_file():
    bank = typed(COOLANT, 5.0)
    point, nudges = np.array([[0.092, 438.0, 1.8]]), 1e-6 * np.diag(bank.spread)
    numeric = (bank.predict(point + nudges, 0.7) - bank.predict(point - nudges, 0.7)).T / (2 * np.diag(nudges))
    assert bank.linearize(point, 0.7)[1][0] == pytest.approx(numeric, rel=1e-5)
    copy = loads(dumps(bank, {}))[0]
    assert (copy.names, copy.predict(point).tolist()) == (bank.names, bank.predict(point).tolist())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[-1, 0]]}, "models.4.C: is required, because A has 1 states for 2 outputs"),
        ({"A": [[-1, 0], [0]]}, "models.4.A: is 2 × 1 or 2, but must be 2 × 2"),
        ({"B": [[1, 2], [3, 4]]}, "models.4.B: is 2 × 2, but must be 2 × 1"),
        ({"C": [[1, 0]]}, "models.4.C: is 1 × 2, but must be 2 × 2"),
        ({"B": None}, "models.4.B: is required"),
        ({"sample_time": "10 s"}, "models.4.sample_time: is 10 s, but the loop's is 5 s"),
        ({"at": {"Ca": 0.1}}, "models.4.at.Ca: no such variable here; did you mean 'CA'"),
        ({"at": {"qc": None}}, "models.4.at.qc: is required"),
        ({"at": None}, "models.4.at: is required"),
        ({"dead_time": {"q": 5}}, "models.4.dead_time.q: no such variable"),
        ({"A": [[0.1, 0], [0, -1]]}, "models.4.A: it is unstable"),
        ({"A": [[1e15, 0], [0, -1]]}, "models.4.A: it is unstable"),
        ({"dead_time": {"qc": "9 d"}}, "models.4.A: its dead time is too long"),
        ({"a": [[1]]}, "models.4.a: no such key; did you mean 'A'"),
        ({"A": None, "B": None, "transfer": {"CB": {"qc": {"gain": 1}}}}, "models.4.transfer.CB: no such variable"),
        ({"A": None, "B": None, "transfer": {"CA": {"qc": {"gain": 1}}}}, "models.4.transfer.T: is required"),
    ],
)
def test_a_mismatch_is_refused_with_the_model_and_the_field(change, message):
    with pytest.raises(Invalid, match=message):
        typed(merged(COOLANT, {"models": {"4": change}}), 5.0)


@pytest.mark.parametrize(
    ("transfer", "message"),
    [
        ({"gain": 1, "leads": [3]}, "u: it has more zeros than poles"),
        ({"numerator": [1], "denominator": [0]}, "u: it has more zeros than poles"),
        ({"numerator": [1], "denominator": [1, -1]}, "u: it is unstable, or integrates twice"),
        ({"numerator": [1], "denominator": [1, 0], "integrating": True}, "u: it is unstable, or integrates twice"),
        ({"steps": [0, 1]}, "u.every: goes with steps"),
        ({"steps": [3, 4], "every": 1}, "u.steps: must start with 0"),
        ({"steps": [0, 1], "every": "1 d"}, "u: its steps last too long"),
        ({"gain": 1, "dead_time": "1 h"}, "u: its dead time is too long"),
        ({"lags": [3]}, "u.gain: give gain"),
    ],
)
def test_a_wrong_transfer_function_is_refused(transfer, message):
    with pytest.raises(Invalid, match=message):
        typed(entry(**transfer))


def test_the_manuals_example_loads():
    document = tomllib.loads((ROOT / "docs" / "typed-models.md").read_text().split("```")[3].removeprefix("toml"))
    assert step_response(typed(document, 5.0).member(1), 400)[-1, 0] == pytest.approx([0.86, 1])


def test_a_slip_in_the_toml_is_reported_with_its_line():
    with pytest.raises(Invalid, match=r"not valid TOML.*line 2"):
        ModelSource.of("[models.a]\nA = [[1,]]]\n", loop_for(lag_bank(1)))
