import tomllib

import numpy as np
import pytest

from plant_sim.processes.coolant import COOLANT, rates
from server.reports.page import page
from studies.examples import example
from studies.multi_model import identified, paper


def test_the_papers_tables_come_out():
    results = paper.run(lambda _: None, timings=1)
    states, found = results.figures["steady_states"], results.figures["controllers"]
    assert np.array(states) == pytest.approx(np.array(list(paper.TABLE_2.values())), abs=5.1e-5)
    assert found["mMPC"]["J"] <= 0.0145
    assert found["mMPC"]["violation_percent"] <= 0.05
    assert found["mMAC"]["J"] >= 2 * found["mMPC"]["J"]
    assert found[paper.PREVIEW]["J"] <= 0.005
    assert found[paper.NMPC]["J"] == pytest.approx(0.0132, rel=0.1)
    assert page(results.title, [*results.tables, *results.plots]).count("<svg") == 2


def test_the_example_bank_holds_the_plants_jacobians():
    for model in tomllib.loads(example("coolant-bank.toml"))["models"].values():
        points = np.array(list(model["at"].values())) + 1e-20j * np.eye(3)
        slopes = np.array([np.imag(rates(z[:2], [z[2], *COOLANT.nominal[1:]], np.exp)) for z in points]).T / 1e-20
        assert np.hstack([model["A"], model["B"]]) == pytest.approx(slopes, rel=1e-5)


@pytest.mark.long
def test_a_bank_from_noisy_data_beats_linear_mpc_on_a_first_seed():
    """`modmpc study multi-model` runs ten, and the reactor too."""
    found = identified.one_seed(("neutraliser", 0))
    bank, arx = found["runs"][identified.BANK], found["runs"][identified.ARX]
    assert 2 < found["members"] < 16
    assert bank["ise"] < arx["ise"]
    assert bank["offset"] < 1
