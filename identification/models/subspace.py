"""A linear state-space model with integrating disturbances and their noise: what offset-free MPC needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, qr, solve_discrete_are

from identification.dataset import Array, IdentificationError, Signals
from identification.models.arx import ArxModel
from identification.models.state_space import StateSpace

NOISE_GAIN = 1.0  # so that a simulation can start from noisy measurements


@dataclass(frozen=True, eq=False)
class Augmented:
    """Kuntz and Rawlings's equation 1, in standardised variables, with v the inputs and measured disturbances.

    x⁺ = a·x + b·v + bd·d + w, d⁺ = d + wd and y = c·x + cd·d + n. `noise` is the covariance of (w, wd, n).
    """

    a: Array
    b: Array
    c: Array
    bd: Array
    cd: Array
    noise: Array

    @classmethod
    def with_output_disturbances(cls, a: Array, b: Array, c: Array, noise: Array) -> "Augmented":
        return cls(a, b, c, np.zeros(c.T.shape), np.eye(len(c)), noise)

    @property
    def joint(self) -> tuple[Array, Array, Array]:
        """The three matrices for the state (x, d)."""
        outputs = len(self.c)
        a = block_diag(self.a, np.eye(outputs))
        a[:-outputs, -outputs:] = self.bd
        return a, np.pad(self.b, ((0, outputs), (0, 0))), np.hstack([self.c, self.cd])

    def at_rest(self, pushes: Array) -> Array:
        """The states that constant pushes lead to."""
        return np.asarray(np.linalg.solve(np.eye(len(self.a)) - self.a, pushes), dtype=float)

    def covariance(self) -> Array:
        """Of the steady Kalman predictor's error in (x, d)."""
        (a, _, c), states = self.joint, len(self.a) + len(self.c)
        noise = self.noise + 1e-12 * np.eye(len(self.noise))
        return solve_discrete_are(a.T, c.T, noise[:states, :states], noise[states:, states:], s=noise[:states, states:])

    def entering_at(self, places: Sequence[int]) -> "Augmented":
        """From output disturbances, the equivalent model with one on each of those variables' columns.

        Every choice that meets the rank condition (3) gives the same control (Rajamani et al. 2009).
        """
        outputs, states = self.c.shape
        bd = np.hstack([self.bd, self.b])[:, places]
        cd = np.eye(outputs, outputs + self.b.shape[1])[:, places]
        if len(places) != outputs:
            raise IdentificationError(f"disturbance_model: it needs {outputs} variables, one for each output")
        gain = self.c @ self.at_rest(bd) + cd
        if np.linalg.cond(gain) > 1e6:
            raise IdentificationError("disturbance_model: it fails the rank condition, so an offset could go unseen")
        change = np.eye(len(self.noise))
        change[: states + outputs, states : states + outputs] = np.vstack(
            [self.at_rest(bd), np.eye(outputs)]
        ) @ np.linalg.inv(gain)
        return replace(self, bd=bd, cd=cd, noise=change @ self.noise @ change.T)

    def places(self, choice: str, signals: Signals) -> list[int]:
        """The columns for `output`, `input`, `mixed` (inputs as far as they go, then outputs), or a list of names."""
        outputs, inputs = len(signals.outputs), len(signals.inputs)
        if choice == "output":
            return list(range(outputs))
        if choice in ("input", "mixed"):
            if choice == "input" and inputs < outputs:
                raise IdentificationError("disturbance_model: input needs as many inputs as outputs; try mixed")
            gains = np.hstack([1e-4 * np.eye(outputs), self.c @ self.at_rest(self.b[:, :inputs])])
            gains[:, :outputs] *= choice == "mixed"
            return sorted(qr(gains, pivoting=True)[2][:outputs].tolist())
        return [signals.names.index(name.strip()) for name in choice.split(",")]


@dataclass(frozen=True, eq=False)
class SubspaceModel(ArxModel):
    """The equations are the system's own, rewritten in past outputs and inputs."""

    system: Augmented

    @classmethod
    def of(cls, signals: Signals, centre: Array, spread: Array, system: Augmented) -> "SubspaceModel":
        outputs, drivers = len(system.c), system.b.shape[1]
        regressors, slopes = StateSpace.discrete(system.a, system.b, system.c, [0] * drivers).equations(
            drivers, NOISE_GAIN
        )
        slopes = slopes * spread[:outputs, None] / spread[regressors.columns]
        return cls(
            signals, regressors, centre, spread, centre[:outputs] - slopes @ centre[regressors.columns], slopes, system
        )

    @property
    def method(self) -> str:
        return "subspace"
