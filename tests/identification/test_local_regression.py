import numpy as np
import pytest
from scipy.spatial.distance import cdist

from identification.models.local_regression import CRITERIA, KERNELS, Polynomial, bandwidths, fit_local

DEFINITIONS = {
    "tricube": lambda u: np.where(u < 1, (1 - u**3) ** 3, 0),
    "gaussian": lambda u: np.exp(-((2.5 * u) ** 2) / 2),
    "epanechnikov": lambda u: np.where(u < 1, 1 - u**2, 0),
    "uniform": lambda u: 1.0 * (u < 1),
}
POINTS = np.random.default_rng(0).uniform(-2, 2, (600, 2))
CENTRE = np.array([[0.3, -0.5]])
DISTANCES = cdist(CENTRE, POINTS, "sqeuclidean")


def fit(target, neighbours, degree, kernel="tricube", criterion="aic", ridge=0.0):
    polynomial = Polynomial.of(2, degree, [(0, 0), (0, 1), (1, 1)] if degree == 2 else [])
    widths = bandwidths(DISTANCES, np.array(neighbours, dtype=float))
    penalty = polynomial.penalty(CENTRE, ridge, ridge)
    theta, choice = fit_local(polynomial.features(POINTS), target, DISTANCES, widths, penalty, kernel, criterion)
    return polynomial, theta, choice[0]


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_local_fit_is_the_weighted_least_squares_of_equation_1(kernel, degree):
    target = np.sin(2 * POINTS[:, 0]) * POINTS[:, 1]
    a, b = (POINTS - CENTRE).T
    distance = np.hypot(a, b)
    root = np.sqrt(DEFINITIONS[kernel](distance / (np.sort(distance)[100] * (1 - 1e-12))))
    design = np.column_stack([a * 0 + 1, a, b, a * a, a * b, b * b])[:, : (1, 3, 6)[degree]]
    expected = np.linalg.lstsq(design * root[:, None], target * root)[0][0]

    polynomial, theta, _ = fit(target, [100], degree, kernel)
    z = np.array([1, *CENTRE[0]])
    assert z @ polynomial.forms(theta)[0] @ z == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_bandwidth_widens_for_noise_and_narrows_for_curvature(criterion):
    noise = np.random.default_rng(1).standard_normal(len(POINTS))
    choices = [12, 100, 500]
    assert fit(np.sin(3 * POINTS[:, 0]) + 0.001 * noise, choices, 1, criterion=criterion)[2] == 0
    alternating = np.empty(len(POINTS))
    alternating[DISTANCES[0].argsort()] = np.resize([1, -1], len(POINTS))  # as loud near the centre as far from it
    assert fit(POINTS[:, 0] + alternating, choices, 1, criterion=criterion)[2] == 2


def test_a_heavy_ridge_removes_the_slopes_and_keeps_the_level():
    _, theta, _ = fit(5 + POINTS[:, 0] - CENTRE[0, 0], [100], 2, ridge=1e6)
    assert theta[0] == pytest.approx([5, 0, 0, 0, 0, 0], abs=0.06)
