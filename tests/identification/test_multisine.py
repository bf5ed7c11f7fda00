import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from identification.excitation.multisine import Multisine, crest_factor


def lines(design):
    return np.fft.rfft(design.signal()[: design.period], axis=0)


@settings(max_examples=15)
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=3), st.floats(1, 5), st.floats(1, 4), st.integers(0, 99))
def test_standard_inputs_fill_their_amplitude_are_uncorrelated_and_have_a_low_crest(amplitudes, tau, ratio, seed):
    signal = Multisine(tuple(amplitudes), tau, tau * ratio, cycles=1, seed=seed).signal()
    assert np.abs(signal).max(axis=0) == pytest.approx(amplitudes)
    assert signal.mean(axis=0) == pytest.approx(0, abs=1e-9)
    assert np.atleast_2d(np.corrcoef(signal.T)) == pytest.approx(np.eye(len(amplitudes)), abs=1e-9)
    assert crest_factor(signal).max() < 1.75  # random phases give about 3


def test_the_power_lies_in_the_band_of_equation_49():
    design = Multisine((1.0,), tau_low=4, tau_high=10)
    size = np.abs(lines(design))[1:-1, 0]
    frequency = 2 * np.pi * np.arange(1, len(size) + 1) / design.period
    expected = np.select([frequency <= 1 / (3 * 10), frequency <= 2 / 4], [0.5, 1.0], 0.1)
    assert size / size.max() == pytest.approx(expected)


def test_the_modified_design_moves_the_inputs_together_along_the_direction():
    spectrum = lines(Multisine((1.0, 1.0), 2, 6, direction=(0.6, -0.8), gamma=10))
    shared = spectrum[1:-1:3]
    assert np.abs(np.angle(shared[:, 0] / -shared[:, 1])).max() < 1e-9
    assert abs(spectrum[4, 0] / spectrum[5, 0]) == pytest.approx(10 * 0.6)
    assert abs(spectrum[4, 1] / spectrum[6, 1]) == pytest.approx(10 * 0.8)
    assert np.abs(spectrum[[5, 6], [1, 0]]).max() < 1e-9


def test_a_move_limit_is_kept_by_the_phases_alone():
    free, limited = (Multisine((1.0,), 8, 20, cycles=1, max_moves=limit).signal() for limit in (None, (0.6,)))
    assert np.abs(np.diff(limited, axis=0)).max() < 0.65 < np.abs(np.diff(free, axis=0)).max()
    sizes = [np.abs(np.fft.rfft(signal[:, 0] / signal.std())) for signal in (free, limited)]
    assert sizes[0] == pytest.approx(sizes[1], abs=1e-6)


def test_a_seed_repeats_its_signal_and_cycles_differ():
    design = Multisine((1.0,), 2, 6, cycles=2)
    first, second = np.split(design.signal(), 2)
    assert (design.signal()[: design.period] == first).all()
    assert np.abs(first - second).max() > 0.5
