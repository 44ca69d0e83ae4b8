"""The samplers' own logarithm and exponential, compiled, against NumPy's."""

import numpy as np

from harm_offline.rules.mcmc.elementary import exponentials, logs


def test_logs_are_numpys_to_twelve_digits():
    values = np.concatenate([np.geomspace(1e-300, 1e300, 5000), 1 + np.linspace(-1e-6, 1e-6, 1000)]).reshape(2, -1).T
    np.testing.assert_allclose(logs(values), np.log(values), rtol=1e-12)


def test_exponentials_are_numpys_to_twelve_digits():
    values = np.linspace(-690, 709, 5000)
    np.testing.assert_allclose(exponentials(values), np.exp(values), rtol=1e-12)


def test_a_wild_proposal_gives_a_huge_number_or_none_and_never_an_ordinary_one():
    overflowing, infinite, undefined = exponentials(np.resize([1e6, np.inf, np.nan], 3000))[:3]
    assert overflowing > 1e307
    assert np.isnan([infinite, undefined, *logs(np.resize([np.inf, np.nan], 3000))]).all()
