"""Reading a user's Python file."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from identification.user.dynamics import Dynamics
from identification.user.equations import OPERATIONS, Call
from identification.user.survey import starting_point
from identification.user.traced import ModelFault
from server.errors import Invalid
from server.user_models.loading import read_equations
from server.user_models.symbols import PLAIN
from tests.equations import LAG, loop_for, model_for

HEAD = 'time_unit = "min"\nstates = {"x": 1.0}\ninputs = {"u": 0.0}\n'
PLAIN_PYTHON = f"""{HEAD}
import math
import numpy as np


def valve(u):
    if u < 0:
        return 0
    elif u > 2 and u != 2.5:
        return 2 + math.log(u, 2)
    return min(u, 1.5, 7) ** 2


def rates(x, u, t):
    flows = np.array([x, u, 1.0])
    flows[1:] *= 2
    extra = np.zeros(3)
    extra[0] = t
    flows += np.sqrt(extra + 1)
    total = before = np.exp(flows / 9).sum() + np.array([1.0, -2.0, 0.5]) @ flows
    total += np.interp(t, [0, 1, 3], [5, 7, 4]) + np.clip(x, -1, None) + np.where(x > u, abs(x), math.tanh(u))
    assert f"{{total:.3f}}"
    return {{"x": total - before / 2 + valve(u) + max([x, t]) + x % 0.5}}
"""


def path(text, samples, sample_time=60.0):
    equations = read_equations("m.py", text)
    dynamics = Dynamics(equations, sample_time, np.arange(len(equations.traced.outputs)))
    return dynamics, dynamics.path(starting_point(equations, sample_time), np.arange(0), np.empty((samples, 0)))


def test_every_operation_that_is_recorded_can_be_computed():
    assert PLAIN | {"where"} == OPERATIONS.keys()


@given(st.floats(-3, 3), st.floats(-3, 3) | st.just(2.5), st.floats(0, 4))
def test_plain_python_gives_what_python_gives(x, u, t):
    namespace = {}
    exec(PLAIN_PYTHON, namespace)
    rates = Call(read_equations("m.py", PLAIN_PYTHON).rates)(np.array([x, u, 60 * t]))
    assert 60 * rates[0] == pytest.approx(namespace["rates"](x, u, t)["x"], abs=1e-9)


def test_a_time_varying_model_follows_its_closed_form():
    _, found = path(HEAD + "from math import cos\ndef rates(x, t):\n    return {'x': x * cos(t)}", 9)
    assert found.outputs[:, 0] == pytest.approx(np.exp(np.sin(np.arange(1, 10))), rel=1e-5)


def test_a_stiff_model_and_its_slopes_follow_the_matrix_exponential():
    text = """
time_unit = "s"
states = {"fast": 0, "slow": 1}
inputs = {"u": 2}
def rates(fast, slow, u):
    return {"fast": 1e7 * (slow - fast), "slow": (u - fast) / 50}
"""
    dynamics, found = path(text, 1, 10.0)
    exact = expm(10 * np.array([[-1e7, 1e7, 0], [-0.02, 0, 0.02], [0, 0, 0]]))[:2]
    slopes = dynamics.slopes(found, np.array([2]))
    assert found.outputs[0] == pytest.approx(exact @ [0, 1, 2], rel=1e-5)
    assert np.hstack([slopes.a[0], slopes.b[0]]) == pytest.approx(exact, abs=1e-6)


def test_profiles_rest_at_their_closed_forms():
    text = """
time_unit = "s"
grid = {"length": 2, "cells": 100}
profiles = {"rod": 0, "forward": 0, "backward": 0}
inputs = {"u": 3}
start_at_rest = True
def edges(u):
    return {"rod_start": u, "rod_end_slope": -1, "forward_start": u, "backward_end": u}
def rates(rod_zz, forward, forward_z, backward, backward_z, z):
    return {"rod": rod_zz + z, "forward": -forward_z - forward / 2, "backward": backward_z - backward / 2}
def outputs(forward):
    return {"mean": forward.mean()}
"""
    _, found = path(text, 1, 1.0)
    (rod, forward, backward), z = found.ends[0, :300].reshape(3, -1), np.linspace(0.01, 1.99, 100)
    assert rod == pytest.approx(3 + z - z**3 / 6, abs=1e-3)
    assert forward == pytest.approx(3 * np.exp(-z / 2), rel=0.01)
    assert backward == pytest.approx(forward[::-1])
    assert found.outputs[0, 0] == pytest.approx(3 * (1 - math.exp(-1)), rel=0.01)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def rates(x:\n", "m.py, line 4: is not Python"),
        ("import no_such_package", "m.py, line 4: raises ModuleNotFoundError"),
        ("import os\nos._exit(1)", "m.py: it ends the process"),
        ("", "m.py: it needs a function `rates`"),
        ("def rates(x, uu):\n    return {'x': x}", "line 4: uu: no such argument of rates; did you mean 'u'"),
        ("def rates(x):\n    return [x]", "line 5: rates returns list, and must return a dict with the keys x"),
        ("def rates(x):\n    return {'x': 'fast'}", "line 5: rates: a number is needed, and not str"),
        ("def rates(x):\n    y = float(x)\n    return {'x': y}", "line 5: raises TypeError: a state, input or"),
        ("def rates(x):\n    while x > 0:\n        x += 1", "does not return: a loop goes on"),
        ("def rates(x, u):\n    y = x / u\n    return {'x': y + 1}", r"line 5: divide\(1, 0\) is not finite"),
        ("def rates(x):\n    return {'x': sum(1 for i in range(20) if x > i)}", "line 4: rates has over 256 ways"),
        ("parameters = {'x': 1}", "m.py: x is named twice"),
        ("ranges = {'u': (1, 2)}", "m.py: ranges.u: give the low end"),
        ("start_at_rest = True\ndef rates():\n    return {'x': 1}", "the states do not settle"),
        ("def rates(x):\n    return {'x': 9 * x * x}", "m.py: the states run away"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(body, message):
    with pytest.raises(ModelFault, match=message):
        path(HEAD + body, 1)


def test_a_script_without_a_main_guard_is_told_so_and_the_model_is_not_blamed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(f"from server.user_models.loading import read_equations\nread_equations('m.py', {LAG!r})\n")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert '__name__ == "__main__"' in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cv": {"y": {}}}, "cv.y: no such output in m.py; did you mean 'y0'"),
        ({"mv": {"gain": {"min": 0, "max": 1}}}, "mv.gain: no such input"),
        ({"estimate": {"u0": {}}}, "estimate.u0: no such state, parameter"),
        ({"estimate": {"gain": {"min": 3}}}, "estimate.gain.start: 2 is outside its bounds"),
        ({"estimate": {"gain": {}}, "model": "m.json"}, "estimate: needs a model in Python"),
    ],
)
def test_a_loop_that_disagrees_with_its_file_is_refused(changes, message):
    with pytest.raises(Invalid, match=message):
        model_for(LAG, loop_for(**{"cv": {"y0": {}}, "mv": {"u0": {"min": -4, "max": 4}}} | changes))
