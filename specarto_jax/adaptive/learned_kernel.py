"""The network's second pass: it reads the first map, and gives kriging a covariance for each place.

A convolution cannot carry a reading along a shadow's edge and stop it at the next one. A covariance that is long
that way and short across it can. The covariance is Paciorek and Schervish's (2006), with an exponential profile.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from specarto_jax.adaptive.evidence import SHADE, TREND_LEAD, Evidence
from specarto_jax.numerics.gaussian_process import Samples, cholesky, kernel_sum
from specarto_jax.numerics.grids import coarse_cells, shrink, smoothed
from specarto_jax.numerics.unet import UNet
from specarto_jax.types import EXACT

_WIDTHS = (16, 32, 48)
_USUAL_LENGTH, _MOST_LOG_SIZE, _MOST_LOG_STRETCH = 30.0, 3.0, 3.0  # in cells; of its square, each way
_NEAR_THE_SOURCE = 5.0  # cells, within which rays have no one direction
_EDGE_SCALES = (1.5, 6.0)  # in cells of the half grid, over which the first map's edges are averaged
_LEVEL_VARIANCE, _USUAL_NUGGET, _LEAST_NUGGET = 0.3, 0.01, 1e-3
_LEAST_STD, _LEAST_PLAIN_STD = 0.01, 0.1  # added to the first pass's error bar, and to twice kriging's
_ROUGHNESS_POWER = 0.7  # below one, since the ratio of the two is itself noisy
_WEAK_EDGE, _NO_EDGE = 0.003, 1e-3  # squared slopes
_LARGEST_INPUT, _LOG_HEIGHTS, _LOG_NUGGETS = 6, (-3, 3), (-4, 6)  # limits that keep training stable
# Before training: the share of the trend in the mean, and how far the first map and the shade set places apart.
_OF_TREND, _OF_FIELD, _OF_SHADE = 0.5, 0.3, 0.1
_LEAST_APART = 1e-5  # squared lengths: at zero the root has no gradient
Half = Float[Array, "half_rows half_cols"]
Direction = Float[Array, "2 half_rows half_cols"]  # cosine and sine of twice its angle, times how marked it is


class Draft(NamedTuple):
    """The first map, on every second cell."""

    inputs: Float[Array, "half_rows half_cols channels"]
    places: Float[Array, "2 half_rows half_cols"]
    field: Half
    std: Half
    roughness: Half  # the field's, as the first pass's error bar tells it
    trend: Half
    shade: Half
    directions: Float[Array, "3 2 half_rows half_cols"]  # of the rays, and of the edges nearby and far around

    @classmethod
    def of(cls, evidence: Evidence, field: Array, std: Array, blend: Array) -> Draft:
        grids = evidence.grids
        cells, shape = coarse_cells(field.shape, 2)
        full = jnp.concatenate(
            [jnp.stack([field, std, blend, grids.geometric, grids.untrained, grids.std]), grids.context]
        )
        halves = shrink(full, shape)
        (field, std, blend, geometric, untrained, plain_std), context = halves[:6], halves[6:]
        places = cells.T.reshape(2, *shape)
        rays = _doubled(places - evidence.source[:2, None, None])
        rays = rays[1:] / (rays[0] + _NEAR_THE_SOURCE**2)
        near, far = _edges(field)
        pairs = (rays, near), (rays, far), (near, far), (near, near), (far, far)
        # The constants only bring each channel to a range of about one.
        channels = [field / 2, 8 * (field - smoothed(field, 1)), 3 * (field - smoothed(field, 3))]
        channels += [3 * (other - field) for other in (blend, geometric, grids.experts[0])]
        channels += [jnp.log(std + 0.01) + 1.5, jnp.log(plain_std + 0.02) + 1, *context]
        channels += [(first * second).sum(0) for first, second in pairs]
        return cls(
            inputs=jnp.clip(jnp.stack(channels, -1), -_LARGEST_INPUT, _LARGEST_INPUT),
            places=places,
            field=field,
            std=std + _LEAST_STD,
            roughness=((std + _LEAST_STD) / (2 * plain_std + _LEAST_PLAIN_STD)) ** _ROUGHNESS_POWER,
            trend=untrained + context[TREND_LEAD],
            shade=context[SHADE],
            directions=jnp.stack([rays, near, far]),
        )


def _doubled(vectors: Float[Array, "2 rows cols"]) -> Float[Array, "3 rows cols"]:
    """Each one's squared length, and that times the cosine and the sine of twice its angle."""
    down, right = vectors
    return jnp.stack([down**2 + right**2, down**2 - right**2, 2 * down * right])


def _edges(field: Half) -> list[Direction]:
    """The structure tensor's. Over the wider scale, weak edges count nearly as much as strong ones."""
    padded = jnp.pad(field, 1, "edge")
    slopes = _doubled(jnp.stack([padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]]) / 4)
    tensors = map(smoothed, (slopes, slopes * jax.lax.rsqrt(slopes[0] + _WEAK_EDGE)), _EDGE_SCALES)
    return [-tensor[1:] / (tensor[0] + _NO_EDGE) for tensor in tensors]


class Local(NamedTuple):
    """The process at each place."""

    place: Float[Array, "2 places"]
    ellipse: Float[Array, "3 places"]  # squared lengths down and across, and their cross term
    height: Float[Array, " places"]  # its standard deviation, times the root of the ellipse's size
    mean: Float[Array, " places"]
    kind: Float[Array, "2 places"]  # places of unlike kinds, such as sun and shade, are far apart
    nugget: Float[Array, " places"]  # as a share of the variance
    say: Float[Array, " places"]  # of the new map, beside the first
    offset: Float[Array, " places"]  # a correction that needs no kriging

    def at(self, index: Array | slice) -> Local:
        return jax.tree.map(lambda leaf: leaf[..., index], self)


class KernelNetwork(nn.Module):
    """Untrained, it gives a round covariance of the usual length."""

    @nn.compact
    def __call__(self, draft: Draft) -> Local:
        outputs = jnp.moveaxis(UNet(_WIDTHS, 16, patch=1)(draft.inputs), -1, 0)
        free, along, kind, parts, settings = jnp.split(outputs, [2, 5, 7, 11])
        # The logarithm of the ellipse's shape is a sum of directions, so the network has only to say how much of each.
        leaning = 2 * (free + (along[:, None] * draft.directions).sum(0))
        stretch = jnp.sqrt((leaning**2).sum(0) + 1e-6)
        bounded = _MOST_LOG_STRETCH * jnp.tanh(stretch / _MOST_LOG_STRETCH)
        even, (uneven, cross) = jnp.cosh(bounded), jnp.sinh(bounded) / stretch * leaning
        size, height, nugget, say, offset = settings
        length = _USUAL_LENGTH * jnp.exp(jnp.clip(2 * size, -_MOST_LOG_SIZE, _MOST_LOG_SIZE) / 2)
        of_trend, of_field, of_shade, level = parts
        local = Local(
            place=draft.places,
            ellipse=length**2 * jnp.stack([even + uneven, even - uneven, cross]),
            height=length * draft.roughness * jnp.exp(jnp.clip(2 * height, *_LOG_HEIGHTS)),
            mean=(_OF_TREND + of_trend) * draft.trend + 3 * level,
            kind=jnp.stack([(_OF_FIELD + of_field) * draft.field, (_OF_SHADE + of_shade) * draft.shade]) + 2 * kind,
            nugget=_USUAL_NUGGET * jnp.exp(jnp.clip(3 * nugget, *_LOG_NUGGETS)),
            say=jax.nn.sigmoid(say - 0.5),
            offset=draft.std * offset,
        )
        return jax.tree.map(lambda grid: grid.reshape(*grid.shape[:-2], -1), local)


def covariance(first: Local, second: Local) -> Float[Array, "first second"]:
    down, right = (a[:, None] - b for a, b in zip(first.place, second.place))
    tall, wide, cross = ((a[:, None] + b) / 2 for a, b in zip(first.ellipse, second.ellipse))
    smallness = jax.lax.rsqrt(tall * wide - cross**2)
    apart = (wide * down**2 + tall * right**2 - 2 * cross * down * right) * smallness**2
    apart += sum((a[:, None] - b) ** 2 for a, b in zip(first.kind, second.kind))
    return (
        first.height[:, None] * second.height * smallness * jnp.exp(-jnp.sqrt(apart + _LEAST_APART)) + _LEVEL_VARIANCE
    )


def _weights(there: Local, samples: Samples) -> Float[Array, " points"]:
    gram = covariance(there, there) * jnp.outer(samples.used, samples.used)
    noise = jnp.diagonal(gram) * there.nugget * samples.nugget_share + samples.variance + _LEAST_NUGGET
    gram += jnp.diag(jnp.where(samples.used, noise, 1))
    root = cholesky(jax.lax.stop_gradient(gram))
    # Its gradient is one more solve, which costs far less than going back through the factorisation.
    return samples.used * jax.lax.custom_linear_solve(
        lambda weights: jnp.matmul(gram, weights, precision=EXACT),
        (samples.values - there.mean) * samples.used,
        lambda _, target: cho_solve((root, True), target),
        symmetric=True,
    )


def correction(params: Any, draft: Draft, samples: Samples, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
    """What to add to the first map at the ``chosen`` flat cells of the half grid, and what kriging alone would add."""
    local: Local = KernelNetwork().apply({"params": params}, draft)  # type: ignore[assignment]
    rows, cols = draft.places[0, :, 0], draft.places[1, 0]
    row, col = (jnp.abs(samples.cells[:, axis, None] - centres).argmin(1) for axis, centres in enumerate((rows, cols)))
    there, wanted = local.at(row * len(cols) + col)._replace(place=samples.cells.T), local.at(chosen)
    kriged = wanted.mean + kernel_sum(lambda some: covariance(some, wanted), there, _weights(there, samples))
    lead = kriged - draft.field.ravel()[chosen]
    return wanted.say * lead + wanted.offset, lead
