"""Find a band's emitters. One is added at a time, for as long as the evidence grows.

Each round locates one emitter given the others, and then refits the covariance. The sum of powers is linearised about
the present trend, so for each candidate place and antenna the coefficients integrate out as in Bayesian linear
regression (Bishop, "Pattern Recognition and Machine Learning", section 3.5).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax import gp
from specarto_jax.adaptive.propagation.bins import Bins
from specarto_jax.adaptive.propagation.covariance import shadowing_covariance, shadowing_prior
from specarto_jax.adaptive.propagation.position import Places, PositionPrior, locate
from specarto_jax.adaptive.propagation.strongest import strongest_log_likelihood
from specarto_jax.adaptive.propagation.trend import (
    ANTENNA_PROBABILITIES,
    MOST_EMITTERS,
    PRIOR_MEANS,
    PRIOR_STDS,
    Trend,
    features,
)
from specarto_jax.types import EXACT, Scalar, choose

_FURTHER_LOG_ODDS = -8.0  # that there is one more emitter. They are low, since an antenna's lobes can look like one
_LEVEL_WEIGHT = 0.8  # the exponent on the likelihood of the levels, since no real field follows the model
_RANK_WEIGHT = 0.25  # and on that of the strongest readings' places, which counts some evidence again
_ENVELOPE = 0.7  # the quantile of the residuals that their upper envelope runs through
_DROP_DB = 5.0  # below that envelope, beyond which a bin may be a drop-out or in a deep shadow
_TRUSTED_DB = 15.0  # below the strongest bin, within which the trend is expected to hold
_NEAREST = 1 / 200  # of the extent, within which the level rises no further
_FIRST_BLUR = 0.05  # the same for an emitter that has not been located yet
_PATTERN_ERROR = 0.35  # of the readings' height over the antenna, by which its pattern may shift its peak


class Geometry(NamedTuple):
    """Where emitters may stand. One at the prior's height ``h`` is at ``datum + direction · h`` among the readings."""

    prior: PositionPrior
    datum: Scalar
    direction: Scalar  # 1 if heights count from the ground; −1 if all that is known is that it is below the readings
    vertical_length: Scalar  # over which shadowing typically changes with height

    def among_readings(self, places: Places) -> Places:
        return places.at[..., 2].set(self.datum + self.direction * places[..., 2])


class _State(NamedTuple):
    trend: Trend
    parameters: Float[Array, " parameters"]
    outliers: Float[Array, " bins"]  # the further variance of each bin
    occam: Float[Array, " emitters"]  # what each one's unknown place and antenna cost in log evidence
    log_evidence: Float[Array, ""]


def _solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Return the solution of a small positive definite system, and its log determinant, by Gauss–Jordan elimination.

    LAPACK is not used, since on a CPU two of its batched calls at once can wait for each other's threads for ever.
    """

    def eliminate(system: Array, row: Array) -> tuple[Array, Array]:
        pivot = system[row, row]
        normalised = system[row] / pivot
        return (system - jnp.outer(system[:, row], normalised)).at[row].set(normalised), pivot

    system, pivots = jax.lax.scan(eliminate, jnp.column_stack([matrix, right]), jnp.arange(len(right)))
    return system[:, -1], jnp.log(pivots).sum()


def _regress(
    gram: Float[Array, "features features"], products: Float[Array, " features"], antenna: Array
) -> tuple[Float[Array, ""], Float[Array, " features"]]:
    """Return the log Bayes factor of a linear model against zero, and its coefficients, given ``FᵀF`` and ``Fᵀy``."""
    means = jnp.asarray(PRIOR_MEANS)[antenna]
    stds = jnp.asarray(PRIOR_STDS)[antenna]
    left = products - (gram * means).sum(1)
    scaled_change, log_determinant = _solve(stds[:, None] * gram * stds + jnp.eye(len(stds)), stds * left)
    change = stds * scaled_change
    log_odds = (((products + left) * means + left * change).sum() - log_determinant) / 2
    return jnp.nan_to_num(log_odds, nan=-1e30), means + change


def _trend_covariance(trend: Trend, bins: Bins, chosen: Array) -> gp.Gram:
    """Return the covariance that the uncertain coefficients of the chosen emitters give the bins."""
    stds = jnp.asarray(PRIOR_STDS)[trend.antennas] * chosen[:, None]
    loadings = trend.at(bins.points).loadings(stds)
    loadings = loadings - loadings.mean(1, where=bins.used, keepdims=True)
    return jnp.matmul(loadings.T, loadings, precision=EXACT)


def _relocate(state: _State, index: Array, bins: Bins, geometry: Geometry) -> _State:
    """Find the posterior of one emitter's place, and put it there with its likeliest antenna and coefficients."""
    trend = state.trend
    levels = trend.at(bins.points)
    share = levels.shares[index] * bins.used
    others = jnp.arange(MOST_EMITTERS) != index
    covariance = shadowing_covariance(state.parameters, levels, bins)
    solver = gp.factorise(covariance + jnp.diag(state.outliers) + _trend_covariance(trend, bins, others), bins.used)
    own = jnp.where(share > 0, levels.each[index], 0)
    averaging = share / (share.sum() + 1e-20)
    mean_level = (averaging * own).sum()
    target = solver.whiten(bins.powers - levels.total + share * (own - mean_level))
    blur = _NEAREST * bins.extent
    by_rank = strongest_log_likelihood(bins, share)

    def regress_at(place: Array) -> tuple[Array, Array]:
        terms = features(place, bins.points, blur)
        centres = (terms * averaging).sum(1).at[0].set(0)
        whitened = solver.whiten(share * (terms - centres[:, None]))
        gram = jnp.matmul(whitened, whitened.T, precision=EXACT)
        products = jnp.matmul(whitened, target, precision=EXACT)
        log_odds, coefficients = jax.vmap(_regress, (None, None, 0))(gram, products, jnp.arange(len(PRIOR_MEANS)))
        return log_odds, coefficients.at[:, 0].add(mean_level - (coefficients * centres).sum(1))

    def log_likelihood(places: Places) -> tuple[Array, Array]:
        places = geometry.among_readings(places)
        log_odds = jax.vmap(regress_at)(places)[0]
        by_antenna = _LEVEL_WEIGHT * log_odds + jnp.log(ANTENNA_PROBABILITIES)
        return jax.nn.logsumexp(by_antenna, 1) + _RANK_WEIGHT * by_rank(places), jax.nn.softmax(by_antenna, 1)

    posterior = locate(log_likelihood, geometry.prior)
    height = (posterior.weights * posterior.places[:, 2]).sum()
    place = geometry.among_readings(jnp.append(posterior.position, height))
    antenna = jnp.argmax((posterior.weights[:, None] * posterior.fitted).sum(0))
    log_odds, coefficients = regress_at(place)
    below = jnp.abs(bins.points[:, 2] - place[2]).min(where=bins.used, initial=jnp.inf)
    radius = jnp.hypot(posterior.radius, _PATTERN_ERROR * below) + blur
    found = {
        "places": place,
        "radii": jnp.where(posterior.radius > 0, radius, 0),
        "blurs": blur,
        "antennas": antenna,
        "coefficients": coefficients[antenna],
    }
    trend = trend._replace(**{name: getattr(trend, name).at[index].set(value) for name, value in found.items()})
    occam = posterior.log_evidence - _LEVEL_WEIGHT * log_odds[antenna] - _RANK_WEIGHT * by_rank(place[None])[0]
    return state._replace(trend=trend, occam=state.occam.at[index].set(jnp.minimum(occam, 0)))


def _refit(state: _State, bins: Bins) -> _State:
    """Fit the covariance about the trend, and find the evidence for both."""
    trend = state.trend
    levels = trend.at(bins.points)
    fixed = jnp.diag(state.outliers) + _trend_covariance(trend, bins, trend.present)
    # The coefficients are integrated out, so the residuals are about their prior means.
    from_prior = (trend.coefficients - jnp.asarray(PRIOR_MEANS)[trend.antennas]).at[:, 0].set(0)
    residuals = bins.powers - levels.total + levels.loadings(from_prior).sum(0)
    residuals = (residuals - residuals.mean(where=bins.used)) * bins.used

    def covariance(parameters: Array) -> gp.Gram:
        return shadowing_covariance(parameters, levels, bins) + fixed

    parameters, solver = gp.fit(covariance, residuals, bins.used, shadowing_prior(bins), state.parameters)
    return state._replace(parameters=parameters, log_evidence=solver.log_likelihood(residuals) + state.occam.sum())


def _outlier_variance(trend: Trend, bins: Bins) -> Float[Array, " bins"]:
    """Return a further variance for the bins that lie far below the trend or far below the strongest.

    Drop-outs and obstacles only ever lower a level, so the strong readings say most about an emitter's place.
    """
    residuals = jnp.where(bins.used, bins.powers - trend.at(bins.points).total, jnp.nan)
    below_envelope = jnp.nanquantile(residuals, _ENVELOPE) - residuals - _DROP_DB
    below_strongest = bins.powers.max(where=bins.used, initial=-jnp.inf) - bins.powers - _TRUSTED_DB
    return jnp.fmax(below_envelope, 0) ** 2 + jnp.maximum(below_strongest, 0) ** 2


def _with_new_emitter(trend: Trend, index: Array, bins: Bins, geometry: Geometry) -> Trend:
    """Start an emitter under a strong bin that the trend does not explain, with the level that was read there."""
    excess = jnp.where(bins.used, bins.powers - trend.at(bins.points).total, -jnp.inf)
    peak = jnp.argmax(excess + bins.powers)
    place = geometry.among_readings(bins.points[peak].at[2].set(geometry.prior.height(jnp.asarray(0.5))))
    blur = _FIRST_BLUR * bins.extent
    coefficients = jnp.asarray(PRIOR_MEANS[0])
    level = (coefficients * features(place, bins.points[peak][None], blur)[:, 0]).sum()
    return trend._replace(
        present=trend.present.at[index].set(True),
        places=trend.places.at[index].set(place),
        blurs=trend.blurs.at[index].set(blur),
        coefficients=trend.coefficients.at[index].set(coefficients.at[0].set(bins.powers[peak] - level)),
    )


def _with_one_more(before: _State, bins: Bins, geometry: Geometry, log_odds: Array) -> tuple[_State, Array]:
    """Return the fit with one more emitter, and whether it is the likelier.

    The first rounds keep the outliers of the fit before, so that the two can be compared. If the emitter is accepted,
    as many rounds again also update those.
    """
    count = before.trend.present.sum() + 1
    trial_rounds = 2 * count

    def one_round(loop: tuple[Array, _State, Array]) -> tuple[Array, _State, Array]:
        done, state, accepted = loop
        refining = done >= trial_rounds
        state = state._replace(outliers=jnp.where(refining, _outlier_variance(state.trend, bins), state.outliers))
        newest_first = (count - 1 - done) % count
        state = _refit(_relocate(state, newest_first, bins, geometry), bins)
        return done + 1, state, jnp.where(refining, accepted, state.log_evidence + log_odds > before.log_evidence)

    def unfinished(loop: tuple[Array, _State, Array]) -> Array:
        done, _, accepted = loop
        return done < jnp.where(accepted, 2 * trial_rounds, trial_rounds)

    start = before._replace(trend=_with_new_emitter(before.trend, count - 1, bins, geometry))
    _, state, accepted = jax.lax.while_loop(unfinished, one_round, (jnp.asarray(0), start, jnp.asarray(False)))
    return state, accepted


def find_emitters(bins: Bins, floor: Scalar, geometry: Geometry, prior_log_odds: Scalar) -> Trend:
    """Return the emitters that the bins show, given the log odds that there is any. With none, the map is kriging."""

    def add(search: tuple[_State, Array]) -> tuple[_State, Array]:
        before, _ = search
        log_odds = jnp.where(before.trend.present.any(), _FURTHER_LOG_ODDS, prior_log_odds)
        state, accepted = _with_one_more(before, bins, geometry, log_odds)
        return choose(accepted, state, before), accepted & ~state.trend.present.all()

    blank = _State(
        trend=Trend.empty(floor),
        parameters=shadowing_prior(bins).mean,
        outliers=jnp.zeros(len(bins.used)),
        occam=jnp.zeros(MOST_EMITTERS),
        log_evidence=jnp.zeros(()),
    )
    state, _ = jax.lax.while_loop(lambda search: search[1], add, (_refit(blank, bins), jnp.asarray(True)))
    return state.trend
