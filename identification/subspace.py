"""Closed-loop subspace identification, with a disturbance model (Kuntz, Rawlings et al., sections 3, 4)."""

from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve, solve_triangular

from identification.dataset import Array, Dataset, IdentificationError, Indices
from identification.models.structure import good_run
from identification.models.subspace import Augmented, SubspaceModel
from identification.validation import stretches

RIDGE = 1e-9  # settles exactly collinear data, which a loop without noise gives
CHUNK = 5000  # rows of the data matrix that are held at once
MOST_SAMPLES = 5000  # of a stretch, for the noise


class Subspace:
    """The canonical states of a recording, for one length of the past and the future. Any order then costs little."""

    def __init__(self, data: Dataset, window: int) -> None:
        self._signals, self._window = data.signals, window
        self._outputs = outputs = len(data.signals.outputs)
        run = good_run(data.values)
        self._centre, self._spread = data.values[run > 0].mean(axis=0), data.values[run > 0].std(axis=0)
        self._table = (data.values - self._centre) / np.where(self._spread > 0, self._spread, 1)
        size = self._table.shape[1]
        past = window * size
        self._rows = np.flatnonzero(run > window)  # each k that has a whole past
        whole = np.flatnonzero(run >= 2 * window) - window + 1  # and a whole future
        if len(whole) < 2 * past:
            raise IdentificationError(f"window: {window} samples need longer stretches of data")

        # Equation 8: the high-order ARX, whose terms do not depend on the feedback.
        self._moments = moments = self._gram(self._rows, 1)
        regular = moments[:past, :past] + RIDGE * np.eye(past)
        impulse = np.linalg.solve(regular, moments[:past, past : past + outputs]).T
        # Equation 10: the future outputs, less what the future inputs and outputs explain of them.
        corrected = np.zeros((window, outputs, past))
        for step in range(window):
            corrected[step, :, : step * size] = -impulse[:, past - step * size :]
            corrected[step, :, step * size : step * size + outputs] = np.eye(outputs)
        future = corrected.reshape(-1, past)
        gram = self._gram(whole, window)
        # Reduced-rank regression, by canonical variates.
        before = cholesky(gram[:past, :past] + RIDGE * np.eye(past), lower=True)
        after = cholesky(future @ gram[past:, past:] @ future.T + RIDGE * np.eye(len(future)), lower=True)
        cross = solve_triangular(before, gram[:past, past:] @ future.T, lower=True)
        directions = np.linalg.svd(solve_triangular(after, cross.T, lower=True).T, full_matrices=False)[0]
        self._to_states = solve_triangular(before.T, directions).T

    def model(self, order: int, disturbance_model: str | None = None) -> SubspaceModel:
        """The noise is estimated only with a `disturbance_model`. Raises `IdentificationError` if it is unstable."""
        outputs, size = self._outputs, self._table.shape[1]
        if order > len(self._to_states):
            raise IdentificationError(f"order: a window of {self._window} samples shows at most {len(self._to_states)}")
        # Equation 12, from the moments of (past, present): the next state reads the same rows, one later.
        states, following = (np.pad(self._to_states[:order], ((0, 0), pad)) for pad in ((0, size), (size, 0)))
        present = np.eye(len(self._moments))[-size:]
        c = self._regress(present[:outputs], states)
        # The paper leaves the innovation out. But a controller answers it within the sample, which would bias b.
        driving = np.vstack([states, present[outputs:], present[:outputs] - c @ states])
        a, b, _ = np.hsplit(self._regress(following, driving), [order, order + size - outputs])
        if np.abs(np.linalg.eigvals(a)).max() >= 1:
            raise IdentificationError(f"order: the model of order {order} is unstable")
        system = Augmented.with_output_disturbances(a, b, c, np.eye(order + 2 * outputs))
        if disturbance_model is not None:
            system = replace(system, noise=self._noise(system))
            system = system.entering_at(system.places(disturbance_model, self._signals))
        return SubspaceModel.of(self._signals, self._centre, self._spread, system)

    def _regress(self, target: Array, source: Array) -> Array:
        gram = source @ self._moments @ source.T
        return solve(gram + RIDGE * np.eye(len(gram)), source @ self._moments @ target.T, assume_a="pos").T

    def _noise(self, system: Augmented) -> Array:
        """Equations 13 and 16: the disturbance is the long-range error. Then the covariance of all residuals."""
        a, b, c, window = system.a, system.b, system.c, self._window
        residuals = []
        for start, stop in stretches(self._table):
            rows = np.arange(start + window, min(stop, start + MOST_SAMPLES))
            if len(rows) < 2:
                continue
            states = self._lagged(rows, 0) @ self._to_states[: len(a)].T
            outputs, pushes = self._table[rows, : self._outputs], self._table[rows, self._outputs :] @ b.T
            simulated = states.copy()
            for k in range(1, len(rows)):
                simulated[k] = a @ simulated[k - 1] + pushes[k - 1]
            d = outputs - simulated @ c.T
            w = states[1:] - states[:-1] @ a.T - pushes[:-1]
            residuals.append(np.hstack([w, np.diff(d, axis=0), (outputs - states @ c.T - d)[:-1]]))
        stacked = np.vstack(residuals)
        return stacked.T @ stacked / len(stacked)

    def _lagged(self, rows: Indices, ahead: int) -> Array:
        """For each row k, every variable from k − window up to k + ahead − 1, oldest first."""
        return self._table[rows[:, None] + np.arange(-self._window, ahead)].reshape(len(rows), -1)

    def _gram(self, rows: Indices, ahead: int) -> Array:
        parts = (self._lagged(rows[first : first + CHUNK], ahead) for first in range(0, len(rows), CHUNK))
        return np.sum([part.T @ part for part in parts], axis=0) / len(rows)
