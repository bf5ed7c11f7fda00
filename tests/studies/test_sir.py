import pytest

from server.reports.page import page
from studies import sir


@pytest.mark.long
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
