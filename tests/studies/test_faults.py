import json

import pytest

from plant_sim.gateway import Write
from plant_sim.plc import ACTIVE, HEARTBEAT
from studies.faults.audit import RULES, Terms, audit
from studies.faults.injections import INJECTIONS


def test_a_short_campaign_breaks_no_rule(commands):
    """Each kind of fault, twice. How soon the link returns is a timing, so only the full command judges it."""
    figures = json.loads(commands.run("study", "faults", "--faults", 2 * len(INJECTIONS), "--json").stdout)
    assert figures["faults"] == dict.fromkeys(INJECTIONS, 2)
    assert figures["moves"] > 100
    assert (figures["broken"], figures["samples_lost"]) == (dict.fromkeys(RULES, 0), 0)


def sample(tag="u", value=5.5, before=5.0, accepted=True, active=True, time=1.0):
    moves = [Write(time, tag, value, before, accepted)] if value else []
    return [Write(time, ACTIVE, active, False, True), *moves, Write(time, HEARTBEAT, 1, 0, True)]


@pytest.mark.parametrize(
    ("record", "rules"),
    [
        (sample(), []),
        (sample(value=None, active=False), []),
        (sample(value=10.1, before=10), ["outside limits"]),
        (sample(value=6.1), ["over the move limit"]),
        (sample(tag=None, active=False), ["to a wrong node"]),
        (sample(active=False), ["outside auto or a test"]),
        (sample(time=3.0), ["outside auto or a test"]),
        (sample(accepted=False), ["heartbeat for a failed sample"]),
        (sample(value=None), ["heartbeat for a failed sample"]),
    ],
)
def test_the_audit_sees_each_breach(record, rules):
    assert [rule for rule, times in audit(record, Terms("u", 0, 10, 1), [(0, 2)]).items() if times] == rules
