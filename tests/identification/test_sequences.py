import numpy as np
import pytest

from identification.dataset import IdentificationError
from identification.excitation import sequences


@pytest.mark.parametrize(("variables", "fraction"), [(1, 0), (3, 0), (3, 1), (5, 1), (7, 4)])
def test_a_factorial_design_is_balanced_and_orthogonal(variables, fraction):
    design, runs = sequences.factorial(variables, fraction, 0), 2 ** (variables - fraction)
    assert (design.T @ design == runs * np.eye(variables)).all()
    assert not design.sum(axis=0).any()


@pytest.mark.parametrize(("variables", "fraction"), [(4, 2), (2, 2), (12, 0)])
def test_a_fraction_that_cannot_work_is_refused(variables, fraction):
    with pytest.raises(IdentificationError, match="fraction"):
        sequences.factorial(variables, fraction, 0)


def test_a_prbs_is_white_and_its_copies_do_not_correlate():
    signal = sequences.prbs(3, 6, 1, seed=0)
    for lag in range(20):
        assert (signal.T @ np.roll(signal, lag, axis=0) == 64 * np.eye(3) * (lag == 0) - 1).all()


def test_random_steps_keep_their_holds_and_their_range():
    signal = sequences.random_steps(2, 2000, 4, 9, seed=0)
    holds = np.diff(np.flatnonzero(np.diff(signal[:, 1])))
    assert (holds.min(), holds.max(), len(signal)) == (4, 9, 2000)
    assert 0.95 < np.abs(signal).max() <= 1
