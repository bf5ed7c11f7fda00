import json
from dataclasses import replace

import numpy as np
import pytest

from server.commissioning.review import review
from studies.examples import changed
from studies.industrial.loops import typed_example
from tests.banks import loop_for, typed
from tests.commands import toml
from tests.linear import lags
from tests.rig import loop_table, merged


def warnings(config, model, **values):
    found = review(config, model, dict.fromkeys(config.variables, 0.0) | values)
    return {finding.topic: finding.message for finding in found if finding.level == "warning"}


def table(*rows, lag=10, dead_time=0):
    transfer = {
        f"y{i}": {f"u{j}": {"gain": gain, "lags": [lag], "dead_time": dead_time} for j, gain in enumerate(row)}
        for i, row in enumerate(rows)
    }
    document = {"outputs": list(transfer), "inputs": list(transfer["y0"]), "transfer": transfer}
    return loop_for(document), typed(document)


def test_the_wood_berry_column_passes_with_its_known_relative_gain():
    found = review(*typed_example("wood-berry"), {})
    assert [finding.level for finding in found] == ["ok"] * 3
    assert "the largest relative gain is 2.01" in found[0].message


def test_outputs_that_answer_alike_are_named():
    assert "y0 and y1 answer the inputs almost alike" in warnings(*table([1, 0.99], [0.99, 1]))["conditioning"]


def test_more_setpoints_than_inputs_ask_for_ranks():
    config, model = table([1], [2])
    assert "more set-points (2) than inputs (1)" in warnings(config, model)["structure"]
    assert warnings(changed(config, cv={"y0": {"rank": 1}}), model) == {}


def test_a_setpoint_out_of_reach_names_the_limit_in_its_way():
    config, model = table([1])
    message = warnings(changed(config, cv={"y0": {"setpoint": 5}}), model, y0=1.0)["set-points"]
    assert message.endswith("it would rest at 3; widen the max of u0")


def test_a_setpoint_outside_the_data_is_named():
    model = replace(lags([[1.0]], [0.8]), centre=np.ones(2))
    config = changed(table([1])[0], cv={"y0": {"setpoint": 4}}, mv={"u0": {"max": 9}})
    message = warnings(config, model)["set-points"]
    assert message.startswith("y0 = 4 is outside the model's data (-1 to 3)")


@pytest.mark.parametrize(
    ("topic", "change", "cure"),
    [
        ("horizon", {"horizon": 25}, "raise horizon to 40"),
        ("stability", {"cv": {"y0": {"tau_u": 0}}}, "make each tau_u"),
    ],
)
def test_a_tuning_that_does_not_suit_the_dead_time_gets_a_cure(topic, change, cure):
    config, model = table([1], dead_time=20)
    assert warnings(config, model) == {}
    assert cure in warnings(changed(config, **change), model)[topic]


def test_check_and_the_api_give_the_review(rig, commands, tmp_path):
    tank = rig.serve(cv={"y0": {"setpoint": 5}}, mv={"u0": {"max": 1}})
    (tmp_path / "plant.toml").write_text(
        toml(
            {
                "loops": {
                    "tank": merged(loop_table(rig.endpoint), {"cv": {"y0": {"setpoint": 5}}, "mv": {"u0": {"max": 1}}})
                }
            }
        )
    )
    rig.slow_down()
    result = commands.run("check", "plant.toml", "--json")
    found = json.loads(result.stdout)["loops"]["tank"]["review"]
    assert (result.returncode, found) == (0, tank.call("GET", "/review"))
    assert "it would rest at 2; widen the max of u0" in found[1]["message"]
