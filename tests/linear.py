"""Linear plants whose answers are known in closed form."""

import numpy as np

from controllers.controller import Sample
from identification.dataset import Dataset, Signals
from identification.models.arx import ArxModel
from identification.models.model import Regressors


def lags(gains, poles, dead_time=0, disturbances=0, sample_time=1.0):
    """y_i(k) = pole_i·y_i(k − 1) + (1 − pole_i)·Σ gain_ij·v_j(k − 1 − dead_time), the last v being disturbances."""
    gains, poles = np.array(gains, dtype=float), np.array(poles, dtype=float)
    outputs, drivers = gains.shape
    signals = Signals(
        tuple(f"y{i}" for i in range(outputs)),
        tuple(f"u{i}" for i in range(drivers - disturbances)),
        tuple(f"d{i}" for i in range(disturbances)),
        sample_time,
    )
    terms = [(i, 1) for i in range(outputs)] + [(outputs + j, 1 + dead_time) for j in range(drivers)]
    slopes = np.hstack([np.diag(poles), (1 - poles[:, None]) * gains])
    size = outputs + drivers
    return ArxModel(signals, Regressors(tuple(terms)), np.zeros(size), np.ones(size), np.zeros(outputs), slopes)


def stepwise(model, table, start):
    """The plain recursion, as the reference for anything faster."""
    table = table.copy()
    for row in range(start, len(table)):
        table[row, : len(model.signals.outputs)] = model.predict(model.regressors.at(table, np.array([row])))[0]
    return table


def recording(plant, rows=800, noise=0.0, seed=0, hold=7):
    random = np.random.default_rng(seed)
    outputs = len(plant.signals.outputs)
    table = np.column_stack([random.uniform(-1, 1, rows).repeat(hold + i)[:rows] for i in range(len(plant.centre))])
    table[:, :outputs] = 0
    table = stepwise(plant, table, plant.regressors.depth)
    table[:, :outputs] += noise * random.standard_normal((rows, outputs))
    return Dataset(plant.signals, table)


def control(plant, controller, samples, setpoints=0.0, measured=0.0, load=0.0, preview=False, forecast=False):
    """A closed loop from rest. `load` is added to the outputs. Returns outputs, inputs and decisions."""
    signals, depth = plant.signals, plant.regressors.depth
    outputs, inputs = len(signals.outputs), len(signals.inputs)
    setpoints = np.broadcast_to(setpoints, (samples, outputs))
    load = np.broadcast_to(load, (samples, outputs))
    table = np.zeros((depth + samples + 1, len(signals.names)))
    table[depth:-1, outputs + inputs :] = measured
    moved, decisions = slice(outputs, outputs + inputs), []
    for k in range(samples):
        row = depth + k
        decision = controller.step(
            Sample(
                table[row, :outputs] + load[k],
                table[row - 1, moved],
                table[row, moved.stop :],
                setpoints[k:] if preview else setpoints[k : k + 1],
                table[row + 1 : -1, moved.stop :] if forecast else None,
            )
        )
        decisions.append(decision)
        table[row, moved] = decision.move
        table[row + 1, :outputs] = plant.predict(plant.regressors.at(table, np.array([row + 1])))[0]
    return table[depth:-1, :outputs] + load, table[depth:-1, moved], decisions


def step_at(sample, samples, size=1.0):
    return np.outer(np.arange(samples) >= sample, np.atleast_1d(size))
