import pytest

from harm_stream.offline.sampler import augment
from tests.support.calibration import LEVEL, p_values, ranks


@pytest.mark.parametrize("prior", ["paper", "pooled"])
def test_true_values_rank_uniformly_among_the_draws(prior):
    found = p_values([ranks(prior, seed, thin=12) for seed in range(50)])
    assert min(found.values()) > LEVEL, found


@pytest.mark.parametrize("prior", ["paper", "pooled"])
def test_the_check_fails_when_a_term_of_the_posterior_is_removed(prior, monkeypatch):
    survey = augment.survey

    def without_echoes(*arguments):
        """Leaves exp(−x) where the likelihood has 1 / (1 + x)."""
        whole = survey(*arguments)
        return whole._replace(echoes=whole.echoes[:0], echo_rate=whole.echo_rate[:0])

    monkeypatch.setattr(augment, "survey", without_echoes)
    assert min(p_values([ranks(prior, seed, thin=12) for seed in range(20)]).values()) < LEVEL
