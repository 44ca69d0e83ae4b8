"""The functions that the ranking kernel has in place of SciPy's and NumPy's."""

import numpy as np
import pytest
from scipy.special import betaincinv

from harm_stream.model.ranking.elementary import exponentiate, take_logs
from harm_stream.model.rules.beta import beta_quantile


@pytest.mark.parametrize("p", [0.05, 0.5, 0.95])
def test_the_beta_quantile_is_scipys_from_the_rarest_prior_to_the_longest_record(p):
    rng = np.random.default_rng(0)
    a = 10 ** rng.uniform(-12, 5, 1000)
    b = 10 ** rng.uniform(-3, 5, 1000)
    found = [beta_quantile(*pair, p) for pair in zip(a.tolist(), b.tolist(), strict=True)]
    assert found == pytest.approx(betaincinv(a, b, p), rel=1e-6, abs=1e-40)


def test_logs_and_exponentials_are_as_exact_as_32_bits_allow():
    exponents = np.linspace(-60, 30, 999, dtype=np.float32)
    values = exponents.copy()
    exponentiate(values)
    assert values == pytest.approx(np.exp(exponents.astype(float)), rel=4e-6, abs=0)
    expected = np.log(values.astype(float))
    take_logs(values)
    assert values == pytest.approx(expected, rel=2e-7, abs=2e-7)
