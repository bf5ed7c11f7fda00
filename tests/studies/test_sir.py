import numpy as np

from controllers.registry import build
from controllers.vetting import identify
from identification.options import FitOptions
from plant_sim.sir import SIR
from server.reports.page import page
from studies import sir
from studies.runs import close_loop


def test_the_study_meets_its_targets_on_a_first_seed(monkeypatch):
    """`modmpc study sir` runs ten."""
    monkeypatch.setattr(sir, "in_parallel", lambda job, cases, _: list(map(job, cases)))
    results = sir.run(1, lambda _: None)
    found = results.figures["median"][sir.MOD]
    assert found["fit"] >= 76
    assert found["settling_days"] <= 15
    assert max(found["offset_percent"]) < 1
    assert results.figures["iae_over_best_arx"]["worst"] <= 1.2
    assert page(results.title, results.plots).count("<svg") == 3


def test_a_model_that_wrongly_sees_no_way_out_loses_trust_until_the_loop_recovers():
    """Without a logarithm on I, this model's gain has the wrong sign once the infection has nearly died out."""
    model = identify(sir.open_loop_test(102), FitOptions("mod", transforms={"beta": "log"})).fit.model
    outputs = close_loop(SIR, build("3dof", model, sir.TUNING), sir.scenario(), 0.0, 0).outputs
    assert outputs.min() < 0.2 * sir.TARGET
    assert np.abs(outputs[-5:] / sir.TARGET - 1).max() < 0.05
