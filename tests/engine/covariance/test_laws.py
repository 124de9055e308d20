"""Laws and their correlation maps, against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from fieldmill_engine.covariance import laws
from fieldmill_engine.covariance.laws import Lognormal, Normal, Tabulated
from fieldmill_engine.covariance.translation import CorrelationMap

RHO = np.linspace(-1, 1, 401)


def lognormal(log_variance):
    return Lognormal(1.0, math.expm1(log_variance))


def own_map(law):
    return CorrelationMap(law, law)


def test_a_lognormal_has_the_log_moments_of_its_mean_and_variance():
    law = Lognormal(2e-5, 1.6e-5**2)
    assert law.log_mean == pytest.approx(-11.06713, abs=5e-6)
    assert law.log_variance == pytest.approx(0.494696, abs=5e-7)


def test_the_correlation_underneath_a_lognormal():
    assert own_map(lognormal(1)).underneath(0.4559) == pytest.approx(0.5785, abs=5e-5)


@pytest.mark.parametrize("s", [1e-4, 1, 9])
def test_the_lognormal_map_has_its_closed_form(s):
    found = own_map(lognormal(s))
    np.testing.assert_allclose(found.delivered(RHO), np.expm1(s * RHO) / np.expm1(s), atol=1e-8)
    assert found.uncertainty < 1e-9


def test_the_map_between_a_lognormal_and_a_normal_is_linear():
    found = CorrelationMap(lognormal(2), Normal(3, 4))
    np.testing.assert_allclose(found.delivered(RHO), RHO * math.sqrt(2 / math.expm1(2)), atol=1e-9)


def test_the_uniform_map_is_that_of_ranks():
    found = own_map(Tabulated.of_distribution(stats.uniform()))
    np.testing.assert_allclose(found.delivered(RHO), 6 / np.pi * np.arcsin(RHO / 2), atol=1e-6)


def test_a_law_with_a_jump_follows_the_arcsine_law():
    found = own_map(Tabulated.of_sample(np.repeat([0.0, 1.0], 100_000)))
    gap = np.abs(found.delivered(RHO) - 2 / np.pi * np.arcsin(RHO)).max()
    assert gap <= found.uncertainty < 1e-3


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(0.5),
        stats.beta(2, 5),
        stats.t(5),
        stats.gumbel_r(),
        stats.triang(0.2),
        stats.norminvgauss(1.25, 0.5),
    ],
)
def test_a_table_gives_the_quantiles_and_is_inverted(law):
    table, scores = Tabulated.of_distribution(law), np.linspace(-4.9, 4.9, 99)
    np.testing.assert_allclose(special.ndtri(law.cdf(table.values(scores))), scores, atol=1e-4)
    np.testing.assert_allclose(table.scores(table.values(scores)), scores, atol=1e-8)


def test_a_sample_keeps_its_mean_and_range_and_ties_take_their_middle_score():
    sample = np.array([1.0, 2, 2, 2, 3, 5, 8, 13, 21, 34])
    law = Tabulated.of_sample(sample)
    values = law.values(special.ndtri((np.arange(10**5) + 0.5) / 10**5))
    assert (values.mean(), values.var()) == pytest.approx((sample.mean(), law.variance), rel=1e-4)
    assert law.bounds == (1, 34)
    found = special.ndtr(law.scores(np.array([1.0, 2, 8, 34])))
    np.testing.assert_allclose(found, [0.025, 0.25, 0.65, 0.975], atol=1e-3)


def test_a_moved_positive_law_stays_positive():
    assert Tabulated.of_distribution(stats.gamma(0.1)).moved(0.03, 0.009).bounds[0] > 0


@pytest.mark.parametrize(("value", "error"), [(3.0, 0.25), (-0.1, 0.04), (0.7, 1e-4)])
def test_a_noisy_value_leaves_its_score_with_the_posterior_moments(value, error):
    law = lognormal(1)
    score, noise = laws.noisy_score(law, value, error)

    def moment(power):
        def density(z):
            return z**power * math.exp(-0.5 * (z * z + (math.exp(z - 0.5) - value) ** 2 / error))

        return integrate.quad(density, -8, 8, points=[0.1, 0.14, 0.2, 1.6], limit=200)[0]

    mean = moment(1) / moment(0)
    assert score / (1 + noise) == pytest.approx(mean, abs=1e-4)
    assert noise / (1 + noise) == pytest.approx(moment(2) / moment(0) - mean**2, rel=1e-3)
