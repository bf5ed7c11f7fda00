"""A tuning's simulated response, from wherever the loop happens to be."""

import numpy as np
import pytest

from server.config.fields import parse
from server.config.schema import LoopConfig
from server.offline.retuning import compare_tunings
from tests.linear import lags
from tests.rig import loop_table, merged

MODEL = lags([[2.0, 1.0]], [np.exp(-0.2)], disturbances=1, sample_time=10.0)
FREE = {"u0": {"move_weight": 0, "max_move": None}}


@pytest.mark.parametrize(
    ("valve", "y0"),
    [
        pytest.param(3.5, {"setpoint": 5}, id="the input overshoots"),
        pytest.param(-4.0, {}, id="and no set-point is given"),
        pytest.param(4.1, {"min": -20, "max": 20}, id="the input is at its maximum"),
        pytest.param(-4.1, {"min": -20, "max": 20}, id="the input is at its minimum"),
        pytest.param(0.0, {"min": -0.1, "max": 0.1}, id="the limits are narrow"),
    ],
)
def test_the_step_is_one_that_the_loop_can_follow(valve, y0):
    def config(tau):
        changes = {"cv": {"y0": y0 | {"tau_r": tau}}, "mv": FREE}
        return parse(LoopConfig, merged(loop_table("opc.tcp://127.0.0.1:1"), changes))

    found = compare_tunings(config(40), config(80), MODEL, {"y0": 0.0, "u0": valve, "d0": 0.0}, {"y0"})
    step = found["steps"][0]
    assert step["kind"] == "setpoint"
    for name, tau in (("present", 40), ("proposed", 80)):
        path = np.array(found["runs"][name]["values"]["y0"][5:25])
        rise = (path - path[0]) / (step["value"] - path[0])
        assert rise == pytest.approx(1 - np.exp(-10 * np.arange(20) / tau), abs=0.01)
