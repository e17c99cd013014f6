import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

from specarto_jax.adaptive.estimates import Field
from specarto_jax.adaptive.fields import _towards
from specarto_jax.adaptive.floor import heard, less_floor, over_floor, signal_readings
from specarto_jax.adaptive.mixture import Mixture, Problem, fit_mixture
from specarto_jax.adaptive.neighbours import pattern_scores
from specarto_jax.adaptive.propagation.position import MOST_CUTS
from specarto_jax.adaptive.spectrum_prior import log_normaliser, spectrum_penalty
from specarto_jax.adaptive.whereabouts import search
from specarto_jax.numerics.gaussian_process import Samples, exponential_sum

RNG = np.random.default_rng(0)
CELLS, VALUES = RNG.random((30, 2)) * 40, 3 * RNG.normal(size=30)
APART = cdist(CELLS, CELLS)
# Padded, as the method's own are.
SAMPLES = Samples(
    *(np.concatenate([x, x[:2]]) for x in (CELLS, VALUES, 0 * VALUES, 1 + 0 * VALUES)), np.arange(32) < 30
)


def power_sum(signal, floor):
    return 10 * np.log10(10 ** (signal / 10) + 10 ** (floor / 10))


def test_signal_and_floor_add_as_power():
    signal = np.linspace(-20, 60, 50)
    np.testing.assert_allclose(over_floor(signal, 5.0), power_sum(signal, 5.0), atol=1e-4)
    np.testing.assert_allclose(less_floor(power_sum(signal, 5.0), 5.0), signal, atol=0.01)
    draws = power_sum(3 + 4 * RNG.normal(size=200_000), 5.0)
    np.testing.assert_allclose(heard(3.0, 16.0, 5.0), (draws.mean(), draws.var()), rtol=0.06)


@pytest.mark.parametrize("level", [-0.5, 1.0, 4.0, 20.0])
def test_a_reading_over_the_floor_moves_the_signal_as_bayes_rule_does(level):
    def moment(power):
        return quad(lambda s: s**power * norm.pdf(s, 6, 7) * norm.pdf(level, power_sum(s, 0), 1.0), -40, 40, limit=200)[
            0
        ]

    value, extra = signal_readings(jnp.array([level]), jnp.ones(1), 0.0, (jnp.full(1, 6.0), jnp.full(1, 49.0)))
    assert 6 + (value[0] - 6) * 49 / (49 + extra[0] + 1) == pytest.approx(moment(1) / moment(0), abs=0.15)


class TestExponentialSum(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_is_the_kernel_matrix_times_the_weights(self):
        found = self.variant(exponential_sum)(jnp.asarray(CELLS[:7] / 9), CELLS / 10, VALUES)
        np.testing.assert_allclose(found, np.exp(-cdist(CELLS[:7] / 9, CELLS / 10)) @ VALUES, atol=1e-4)


def test_noise_shows_no_pattern_and_a_slope_does():
    noise = RNG.normal(size=(30, 400))
    scores = pattern_scores(jnp.asarray(noise - noise.mean(0)), jnp.ones((30, 400)), APART**2, 40)
    assert 0 < scores.mean() < 0.8 and (scores > 3.2).mean() < 0.03
    assert pattern_scores(jnp.asarray(CELLS - CELLS.mean(0)), jnp.ones((30, 2)), APART**2, 40).min() > 5


@pytest.mark.parametrize("place, spread", [((13.3, 70.6), 0.4), ((50.0, 20.0), 6.0)])
def test_the_search_finds_a_gaussian_posterior_and_the_circle_that_holds_nine_tenths(place, spread):
    def judge(places):
        return 30 - ((places[:, :2] - jnp.array(place)) ** 2).sum(1) / (2 * spread**2), jnp.ones(len(places))

    found = jax.jit(lambda: search(judge, (100, 100), 0.0, None, jnp.bool_(True), MOST_CUTS))()
    assert np.hypot(*(found.position - np.array(place))) < 0.3 * spread and found.chance > 0.99
    assert 0.9 * spread * np.sqrt(-2 * np.log(0.1)) < found.radius < 2.7 * spread + 2.5


@pytest.mark.slow
@pytest.mark.parametrize("emitters", [1, 2])
@pytest.mark.parametrize("decibels", [False, True])
def test_the_spectrum_prior_has_the_slope_that_it_states_and_is_finite_for_any_band_count(decibels, emitters):
    logs, seen = jax.random.normal(jax.random.key(0), (emitters, 256)) / 2, jnp.arange(256) < 200
    slope = jax.grad(lambda each: spectrum_penalty(each, seen, decibels).value / 2)(logs)
    chex.assert_trees_all_close(spectrum_penalty(logs, seen, decibels).slope, slope, atol=1e-3, rtol=1e-3)
    chex.assert_tree_all_finite(log_normaliser(logs, seen, decibels))


def test_a_spectrum_in_linear_power_is_the_likeliest_with_the_levels_integrated_out():
    rng, count, bands = np.random.default_rng(0), 80, 8
    cells, first = rng.uniform(0, 40, (count, 2)), rng.integers(bands - 1, size=(count, 1))
    prior = 0.5 * np.exp(-cdist(cells, cells) / 20) + 0.005 * np.eye(count)
    sensed = np.isin(np.arange(bands) - first, (0, 1))
    clean = rng.multivariate_normal(np.ones(count), prior)[:, None] * [3.5, 3, 1.2, 0.1, 0.06, 0.05, 0.05, 0.04]
    values = sensed * (clean + 0.04 * rng.normal(size=sensed.shape))
    problem = jax.tree.map(jnp.float32, Problem(values, sensed, np.linalg.inv(prior), 0.0, 1.0, 0.0, 0.04**2))
    start = Mixture(jnp.ones((1, count)), jnp.zeros((1, bands)), jnp.zeros(()), jnp.ones(()), jnp.ones(1))
    fitted = jax.jit(fit_mixture, static_argnums=(2, 3))(start, problem, False, 30).mixture
    rows, columns = np.nonzero(sensed)
    penalty = jax.jit(lambda logs: spectrum_penalty(logs[None], problem.seen, False).value)

    def cost(logs):
        gains = np.exp(logs)[columns]
        covariance = np.outer(gains, gains) * prior[rows][:, rows] / float(fitted.stiffness[0])
        covariance += float(fitted.noise) * np.eye(len(rows))
        return float(penalty(logs)) - 2 * multivariate_normal(gains, covariance).logpdf(values[sensed])

    ours = np.array(fitted.log_spectra[0], float)
    best = minimize(cost, ours, method="SLSQP", bounds=np.add.outer(ours, (-1, 1)), options={"eps": 1e-4}).x
    np.testing.assert_allclose(ours, best, atol=0.01)


@pytest.mark.parametrize("apart, variance", [(2.0, 4.0), (8.0, 4.0 + (64 - 8) / 4)])
def test_a_blend_of_two_maps_is_less_sure_only_where_they_differ_beyond_their_bars(apart, variance):
    textbook = Field.blank((2, 2), 1)
    textbook = textbook._replace(
        estimate=textbook.estimate._replace(mean=np.zeros((2, 2)), variance=np.full((2, 2), 4.0))
    )
    blend = _towards(textbook, textbook.estimate._replace(mean=np.full((2, 2), apart)), 1.0, 0.5, 0.0).estimate
    np.testing.assert_allclose([blend.mean[0, 0], blend.variance[0, 0]], [apart / 2, variance], rtol=1e-5)
