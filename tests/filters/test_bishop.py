"""Short forms of the experiments of Bishop, Huang and Wang (2015), to four standard errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import script


@pytest.fixture(scope="module")
def paper():
    return script("bishop_2015.py")


@pytest.mark.parametrize("d", [2.25, 3, 18])
def test_the_gaussian_correlation_has_the_papers_spectrum(paper, d):
    spectrum = np.exp(-((np.fft.fftfreq(128, 1 / 128) / d) ** 2))
    expected = np.fft.ifft(spectrum / spectrum.mean()).real
    assert_allclose(paper["correlation"](d)[0], expected, atol=1e-6 if d > 2.25 else 1e-5)


def test_chef_tends_to_the_optimal_analysis_as_the_volume_grows(paper):
    largest = np.log10(paper["volume_differences"]([3, 7, 17, 64], 4).max(axis=2)).mean(axis=1)
    assert_allclose(largest[:2], [-1, -3], atol=0.75)
    assert largest[2] < -5.5
    assert largest[3] < -14


def test_scenario_a_has_the_papers_errors_and_gains(paper):
    errors = paper["square_errors"]("A", 1, 112)
    # The paper has as many trials, and so the same standard error.
    for name, published in {"CHEF": 0.1072, "EnSRF": 0.1127}.items():
        mean, error = paper["mean_and_error"](errors[name].values)
        assert abs(mean - published) < 4 * np.sqrt(2) * error
    for name, published in {"CHEF": 8.2, "hybrid CHEF": 31}.items():
        mean, error = paper["gain"](errors, name)
        assert abs(mean - published) < 4 * np.sqrt(2) * error
    assert errors["EnSRF"].mean() > errors["CHEF"].mean() > errors["hybrid CHEF"].mean()


def test_in_scenario_b_the_hybrid_is_optimal(paper):
    errors = paper["square_errors"]("B", 2, 8)
    assert_allclose(errors["hybrid CHEF"], errors["optimal"], rtol=1e-6)


def test_both_filters_follow_model_ii(paper):
    over = {"localization": [70], "inflation": [1.05]}
    for method in ("chef", "ensrf"):
        errors = paper["model_ii"](method, over, 100)["analysis_rmse"].mean("cycle")
        assert (errors < 0.2).all()  # the observations' error is 1.18


def test_cycled_oi_has_the_score_that_dapper_lists(paper):
    parts = paper["three_d_var"](1000, 1500).values.reshape(10, -1).mean(axis=1)
    mean, error = paper["mean_and_error"](parts)
    assert error < 0.01, "too noisy to test anything"
    assert abs(mean - 0.41) < 0.005 + 4 * error
