import re

import pytest

from studies import closed_loop_id


@pytest.mark.long
def test_the_study_meets_its_targets_on_a_first_seed():
    """`modmpc study closed-loop-id` runs ten."""
    found = closed_loop_id.one_seed(0)
    old, new = found["old"], found["new"]
    assert new["gain_error_percent"] < 10
    assert new["ise"] <= 0.5 * old["ise"]
    assert new["correlation"] < 0.3 < 0.6 < old["correlation"]
    assert (old["alarm"], new["alarm"]) == (True, False)


@pytest.mark.long
def test_the_demo_tells_the_same_story_over_opc_ua(commands):
    result = commands.run("demo", "closed-loop-id", "--samples", 5, "--port", 0)
    assert re.findall(r"mismatch alarm is (\w+)", result.stdout) == ["on", "off"], result.stderr
    assert float(re.search(r"That is (\S+) of", result.stdout)[1]) <= 0.5
