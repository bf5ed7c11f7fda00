import pytest

from plant_sim.processes.columns import WOOD_BERRY
from studies.examples import changed
from studies.industrial import shell, wood_berry
from studies.industrial.loops import control, typed_example, unmeasured


def test_a_typed_wood_berry_model_halves_the_ise_of_pi():
    config, model = typed_example("wood-berry")
    pi = changed(config, controller="pid", cv=wood_berry.BLT)
    base, ours = (
        wood_berry.assess(control(WOOD_BERRY, *each, wood_berry.SCRIPT, unmeasured))
        for each in ((pi, None), (config, model))
    )
    assert ours["ise"] <= base["ise"] / 2 and ours["offset"] < 1e-4


@pytest.mark.long
def test_wood_berry_halves_the_ise_of_pi_and_stays_stable_with_wrong_gains(monkeypatch):
    """`modmpc study wood-berry` runs ten seeds."""
    monkeypatch.setattr(wood_berry, "in_parallel", lambda job, cases, _: list(map(job, cases)))
    figures = wood_berry.run(1, lambda _: None).figures
    (identified,), base = figures.pop("identified"), figures.pop("PI, BLT")["ise"]
    assert max(figures["MPC, typed"]["ise"], identified["ise"]) <= base / 2
    assert max(max(each["offset"], each["swing"]) for each in figures.values()) < 2e-3
    assert identified["dead_time_error"] <= 1


@pytest.mark.parametrize(
    "case", [shell.Case((-0.5, -0.5), (1.2, 0.8, 1.2), measured=False), shell.Case((0.5, 0.5), lost=0)]
)
def test_the_fractionator_rests_at_the_linear_programs_optimum(case):
    found = shell.one_case(case)
    assert max(found["end_point_error"], found["from_optimum"]) < 0.005
    assert found["lowest_bottom"] > -0.5 and found["failures"] == 0
    assert found["largest_input"] <= 0.5 and found["largest_move"] <= 0.05 + 1e-12
