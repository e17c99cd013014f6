"""Which bands to sense at a place: for one wide signal in linear power, and among many carriers in decibels."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from specarto_jax.scenes.scene import band_window
from specarto_jax.survey.outlook import error_by_place, faintest_density, gap, influence
from specarto_jax.survey.surveyor import Surveyor, SurveyState
from specarto_jax.types import TINY, Sources

_QUIET_WORTH = 0.3  # of a band with no power, beside one of average power
_UNREAD_WORTH = 30.0
_DARK_SHARE = 0.02  # of the loudest reading, below which one says little of the spectrum
_SILENT_WORTH, _FAINT_WINDOW = 0.05, 0.3  # a window's worth with no power in it; the power, in bands, that halves it
_CHANCE = 0.4  # in the log worth of a window
_SHARED_SAY = 0.7  # of a reading in another band of the same emitter
_NARROW_BANDS = 3  # most that a signal fills and still has no spectrum to speak of
_SPECTRUM_READINGS = 15.0  # of a wide signal's band, at which one more is worth as much to the spectrum as to the field
_HIDDEN_SHARE = 0.03  # of the usual stake that an empty band keeps, for a carrier heard only elsewhere


def window_for_spectrum(surveyor: Surveyor, state: SurveyState, width: Array, key: PRNGKeyArray) -> Int[Array, ""]:
    """The centre of the window that does most for the spectrum while it still holds power enough to read the field."""
    readings, bands = state.measurements, surveyor.config.bands
    power = surveyor.estimate(state).at(readings.cells) ** 2 * readings.used[:, None]
    loudness = power.sum(1) + TINY
    counts = loudness / (loudness + _DARK_SHARE * loudness.max()) @ readings.sensed
    share = jnp.where(counts > 0, power.sum(0) / (power.sum() / bands + TINY), 0)
    windows = band_window(jnp.arange(bands), jnp.array(surveyor.config.widths)[width], bands)
    worth = windows @ ((share + _QUIET_WORTH) / (1 + counts) ** 2 + _UNREAD_WORTH * (counts == 0))
    heard = windows @ share
    worth *= _SILENT_WORTH + heard / (heard + _FAINT_WINDOW)
    # Chance makes the windows overlap, and only overlaps tie the levels of far-apart bands together exactly.
    return jnp.argmax(worth * jnp.exp(_CHANCE * jax.random.normal(key, (bands,))))


def _sources(surveyor: Surveyor, state: SurveyState) -> Sources | None:
    return surveyor.method.sources(jax.tree.map(lambda leaf: leaf[0], state.ensemble.members))


def bands_stand_apart(surveyor: Surveyor, state: SurveyState) -> bool:
    """Whether the method works in decibels and lets each band have a field of its own."""
    sources = _sources(surveyor, state)
    return surveyor.method.decibels and (sources is None or sources.heard is not None)


class BandOutlook(NamedTuple):
    """As ``Outlook``, band by band."""

    places: Float[Array, "places 2"]
    density: Float[Array, "places bands"]
    stake: Float[Array, "places bands"]
    informs: Float[Array, "bands bands"]  # how far a reading of one band counts for another

    def windows_needed(self, width: int) -> Float[Array, ""]:
        """About how many windows it takes to hear everything that is at stake."""
        stake = self.stake.sum(0)
        reached = _reached(self, band_window(jnp.arange(len(stake)), width, len(stake)))
        return stake.sum() / ((reached @ stake).max() + TINY)


def _reached(outlook: BandOutlook, sensed: Array) -> Float[Array, "readings bands"]:
    return jnp.maximum(sensed, _SHARED_SAY * (sensed @ outlook.informs > 0))


def band_outlook(surveyor: Surveyor, state: SurveyState) -> BandOutlook:
    readings, step, sources = state.measurements, surveyor.config.step, _sources(surveyor, state)
    places, area, error = error_by_place(surveyor, state)
    heard = jnp.zeros((1, error.shape[1])) if sources is None else sources.heard * sources.present[:, None] * 1.0  # type: ignore[operator]
    outlook = BandOutlook(places, error, error, heard.T @ heard)
    near, reached = influence(readings.cells, places, step).T, _reached(outlook, readings.sensed * 1.0)
    nothing = faintest_density(state.lattice)
    roughness = error / gap(near @ (reached * ~readings.fresh[:, None]) + nothing)
    # Half of a band's stake is spread evenly, since its error bars foresee only so much.
    even = area[:, None] * roughness.sum(0) / (area.sum() + TINY)
    stake = (roughness + even) / 2 + area[:, None] * (_HIDDEN_SHARE * even.sum(0).max() / (area.sum() + TINY) + TINY)
    return outlook._replace(density=near @ reached + nothing, stake=stake)


def window_gains(
    surveyor: Surveyor, state: SurveyState, outlook: BandOutlook, cell: Array
) -> Float[Array, "widths bands"]:
    """The error that each window would take away at ``cell``."""
    config, density = surveyor.config, outlook.density
    added = influence(cell[None] * 1.0, outlook.places, config.step).T
    direct, through_others = (
        (outlook.stake * (gap(density) - gap(density + say * added))).sum(0) for say in (1.0, _SHARED_SAY)
    )
    # A band is heard a few times before anything is believed of it.
    count = 1 + state.measurements.counts
    # And a wide signal's spectrum is only as good as its least read band.
    wide = (outlook.informs > 0).sum(1) > _NARROW_BANDS
    unproven = direct.max() * (1 / count**2 + wide * _SPECTRUM_READINGS / count)
    windows = band_window(jnp.arange(config.bands), jnp.array(config.widths)[:, None], config.bands) * 1.0
    return windows @ (direct + unproven) + (1 - windows) * (windows @ outlook.informs > 0) @ through_others
