import numpy as np
import pytest

from plant_sim.catalogue import PROCESSES
from plant_sim.process import Simulator


def settled(process, change):
    simulator = Simulator(process)
    for _ in range(250):
        simulator.step(process.nominal + change)
    return simulator.exact


def gain(process, change, column, step=1e-3):
    nudge = step * np.eye(len(process.nominal))[column]
    return (settled(process, change + nudge) - settled(process, change - nudge)) / (2 * step)


@pytest.mark.parametrize("name", PROCESSES)
def test_each_process_starts_at_rest(name):
    assert settled(PROCESSES[name], 0) == pytest.approx(Simulator(PROCESSES[name]).exact, abs=1e-5)


def test_the_reactor_has_the_papers_steady_state_and_the_gains_of_equation_55():
    cstr = PROCESSES["cstr"]
    assert settled(cstr, 0) == pytest.approx([8.5695, 311.267], abs=1e-4)
    gains = np.column_stack([gain(cstr, 0, column) for column in (0, 1)])
    assert gains == pytest.approx(np.array([[-0.0565, 3.2373], [0.7490, -26.6572]]), rel=1e-3)


def test_the_epidemic_rests_where_equations_46_and_47_say():
    beta, mu, gamma, rho = 2e-4, 0.08, 0.35, 0.05
    infected = -(gamma * mu**2 + rho * mu**2 + mu**3 - 500 * beta * (mu + rho) + gamma * mu * rho)
    infected /= beta * (gamma * mu + rho * mu + mu**2)
    assert settled(PROCESSES["sir"], np.array([beta - 1e-3, 0, 0, 0])) == pytest.approx([infected])


def test_the_neutralisers_gain_changes_more_than_tenfold():
    tank = PROCESSES["neutraliser"]
    assert gain(tank, 0, 0) > 10 * gain(tank, np.array([40, 0]), 0)


def test_dead_time_delays_the_input_by_whole_samples():
    exchanger = PROCESSES["exchanger"]
    simulator, outlets = Simulator(exchanger), []
    for _ in range(5):
        simulator.step(exchanger.nominal + np.array([20, 0, 0]))
        outlets.append(simulator.exact[0])
    assert outlets[:4] == pytest.approx([60] * 4)
    assert outlets[4] > 60.1
