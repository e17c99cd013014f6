"""Which channels make up each band of a map. Channels are merged by averaging power, never decibels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from specarto_jax.logs.log import Log

MOST_BANDS = 256
SWEEP_BANDS = 30
_MOST_ENTRIES = 250_000_000  # readings × bands
_ENTRIES_AT_ONCE = 250_000  # few enough to stay in the processor's cache
_AT_ONCE_S = 1.0  # bands of a sweep that are read within this time count as one reading
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_MOST_OWN_BANDS = 64  # channels that each get a band; more are a sweep's, and are merged
_GAP_STEPS = 5  # usual steps between two channels, beyond which they are of different swept ranges


@dataclass(frozen=True)
class Band:
    """A range of frequencies, or a transmitter.

    Attributes:
        name: as it is shown.
        low_hz: the centre of its lowest channel; NaN if it only has a name.
        high_hz: likewise of its highest.
    """

    name: str
    low_hz: float = np.nan
    high_hz: float = np.nan

    @classmethod
    def spanning(cls, low: float, high: float) -> Band:
        """A band that is named by its frequencies.

        Args:
            low: hertz.
            high: hertz.

        Returns:
            The band.
        """
        return cls(f"{low / 1e6:.7g} MHz" if low == high else f"{low / 1e6:.7g}–{high / 1e6:.7g} MHz", low, high)

    @property
    def centre_hz(self) -> float:
        """Its middle."""
        return (self.low_hz + self.high_hz) / 2


Choice = int | Sequence[str | Band] | None  # a count, or ranges. One that is a ``Band`` already may go unsensed


def parse_range(text: str, option: str = "--band") -> tuple[float, float]:
    """``2400M:2483.5M``, or plain hertz."""
    number = r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmg]?)(?:hz)?\s*"
    if not (match := re.fullmatch(f"{number}[:-]{number}", text.lower())):
        raise ValueError(f"{option} {text!r} is not LOW:HIGH, such as 2400M:2483.5M.")
    low, high = float(match[1]) * _PREFIXES[match[2] or match[4]], float(match[3]) * _PREFIXES[match[4]]
    if low > high:
        raise ValueError(f"{option} {text!r} must give the lower frequency first.")
    return low, high


def default_bands(bands: Choice) -> list[Band]:
    """The bands that the options alone give: the ranges, or so many numbered ones."""
    if bands is None or isinstance(bands, int):
        if bands is not None and not 1 <= bands <= MOST_BANDS:
            raise ValueError(f"--bands must be from 1 to {MOST_BANDS}, not {bands}.")
        return [Band(f"band {index}") for index in range(bands or SWEEP_BANDS)]
    found = [each if isinstance(each, Band) else Band.spanning(*parse_range(each)) for each in bands]
    found.sort(key=lambda band: (band.low_hz, band.high_hz))
    if any(below.high_hz > above.low_hz for below, above in zip(found, found[1:])):
        raise ValueError("Two --band ranges overlap. Give ranges that do not.")
    return found


def even_bands(span: str, count: int | None) -> list[Band]:
    """``--range`` in so many equal parts."""
    low, high = parse_range(span, "--range")
    if low == high:
        raise ValueError(f"--range {span!r} has no width.")
    return [Band.spanning(*edges) for edges in pairwise(np.linspace(low, high, len(default_bands(count)) + 1).tolist())]


def range_starts(frequencies: Float[np.ndarray, " channels"]) -> Int[np.ndarray, " gaps"]:
    """The rising frequencies that follow a gap between swept ranges, the widest gap first."""
    steps = np.diff(frequencies)
    gaps = np.flatnonzero(steps > _GAP_STEPS * np.median(steps)) if len(steps) else np.zeros(0, int)
    return gaps[np.argsort(-steps[gaps])] + 1


def _grouped(frequencies: np.ndarray, count: int) -> list[Band]:
    """``count`` bands of near-equal numbers of channels, none across a gap between swept ranges if that can be had."""
    runs = np.split(frequencies, np.sort(range_starts(frequencies)[: count - 1]))
    shares = np.ones(len(runs), int)
    for _ in range(min(count, len(frequencies)) - len(runs)):
        shares[np.argmax([len(run) / share for run, share in zip(runs, shares)])] += 1
    return [Band.spanning(part[0], part[-1]) for run, share in zip(runs, shares) for part in np.array_split(run, share)]


def _labels(logs: Sequence[Log]) -> list[list[str]]:
    """Names of each log's channels. Lone power columns are one band, whatever each file calls it."""
    lone = [log.names[0] for log in logs if len(log.names) == 1 and log.channel is None]
    return [lone[:1] if len(log.names) == 1 and log.channel is None else list(log.names) for log in logs]


def choose_bands(logs: Sequence[Log], bands: Choice) -> tuple[list[Band], list[Int[np.ndarray, " channels"]]]:
    """The bands, and for each log the band of each channel, or −1. ``bands`` is a count, or ranges."""
    frequencies = np.unique(np.concatenate([log.frequencies for log in logs]))
    frequencies, labels = frequencies[np.isfinite(frequencies)], _labels(logs)
    found = default_bands(bands)
    if ranged := bands is not None and not isinstance(bands, int):
        for band in (each for each in found if each not in bands):  # type: ignore[operator]
            if not ((frequencies >= band.low_hz) & (frequencies <= band.high_hz)).any():
                raise ValueError(f"No reading lies in --band {band.name}. See what was sensed with `specarto inspect`.")
    else:
        many = any(not log.names for log in logs) or len(frequencies) > _MOST_OWN_BANDS
        count = len(found) if bands or many else _MOST_OWN_BANDS
        found = _grouped(frequencies, count) if len(frequencies) else []
    lows, highs = np.array([band.low_hz for band in found]), np.array([*(band.high_hz for band in found), -1])

    named: dict[str, int] = {}
    assignments = []
    for log, names in zip(logs, labels):
        index = np.searchsorted(lows, log.frequencies, "right") - 1
        index = np.where(log.frequencies <= highs[index], index, -1)
        only_named = np.isnan(log.frequencies) & (not ranged)
        if log.channel is not None:
            only_named &= np.bincount(log.channel, minlength=len(only_named)) > 0
        for channel in np.flatnonzero(only_named):
            index[channel] = named.setdefault(names[channel].casefold(), len(found))
            if index[channel] == len(found):
                found.append(Band(names[channel]))
        assignments.append(index)
    if len(found) > MOST_BANDS:
        raise ValueError(f"{len(found):,} bands are more than {MOST_BANDS}. Choose some with --power or --band.")
    return found, assignments


def _check_entries(rows: int, bands: int) -> None:
    if rows * bands > _MOST_ENTRIES:
        raise ValueError(
            f"{rows:,} readings of {bands} bands pass {_MOST_ENTRIES:,} entries. Ask for fewer with --bands."
        )


def _mean_db(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (10 * np.log10(np.where(counts > 0, totals, np.nan) / np.maximum(counts, 1))).astype(np.float32)


def same_spot(log: Log) -> Int[np.ndarray, " rows"]:
    """The number of each row's place, in the order of their first rows. Rows not yet placed go by their time."""
    if log.places is None:
        return pd.factorize(log.times)[0]
    spots = pd.factorize(log.places[:, 0] + 1j * log.places[:, 1])[0]
    return spots if log.heights is None else pd.factorize(spots + 1j * log.heights)[0]


def _banded(log: Log, values: Float[np.ndarray, "rows bands"]) -> Log:
    return replace(log, power=values, channel=None, sender=None, lags=None, hop=None)


def merge_rows(log: Log, layers: Int[np.ndarray, "rows columns"], bands: int) -> Log:
    """Each value goes to its band in ``layers``, or nowhere if that is −1. Rows at one place become one reading."""
    spots, kept = same_spot(log), layers >= 0
    firsts = np.unique(spots, return_index=True)[1]
    _check_entries(len(firsts), bands)
    entry, entries = pd.factorize((spots[:, None] * bands + layers)[kept])
    values = np.full(len(firsts) * bands, np.nan, np.float32)
    linear = 10 ** (np.asarray(log.power)[kept].astype(float) / 10)
    values[entries] = _mean_db(np.bincount(entry, linear, len(entries)), np.bincount(entry, minlength=len(entries)))
    return _banded(log.rows(firsts), values.reshape(-1, bands))


def _merge_channels(power: Float[np.ndarray, "rows channels"], assignment: np.ndarray, bands: int) -> np.ndarray:
    _check_entries(len(power), bands)
    order = np.flatnonzero(assignment >= 0)[np.argsort(assignment[assignment >= 0], kind="stable")]
    present, firsts, channels = np.unique(assignment[order], return_index=True, return_counts=True)
    values = np.full((len(power), bands), np.nan, np.float32)
    if len(present) == len(order):
        values[:, present] = power[:, order]
        return values
    for start in range(0, len(power), rows := _ENTRIES_AT_ONCE // len(order) + 1):
        linear = power[start : start + rows].take(order, 1)
        np.exp(np.multiply(linear, np.float32(np.log(10) / 10), out=linear), out=linear)
        counts = channels
        if (missing := np.isnan(linear)).any():
            linear[missing] = 0
            counts = channels - np.add.reduceat(missing, firsts, axis=1, dtype=np.int32)
        values[start : start + rows, present] = _mean_db(np.add.reduceat(linear, firsts, axis=1), counts)
    return values


def _at_own_times(log: Log, values: Float[np.ndarray, "sweeps bands"], assignment: np.ndarray) -> Log:
    """A slow sweep becomes several readings, since the receiver moves on between its hops."""
    lags, hops = np.asarray(log.lags), np.asarray(log.hop)
    shares = np.zeros((lags.shape[1], values.shape[1]), np.float32)
    np.add.at(shares, (hops[assignment >= 0], assignment[assignment >= 0]), 1)
    sweep, band = np.nonzero(~np.isnan(values))
    lag = (np.nan_to_num(lags) @ shares)[sweep, band] / np.maximum((np.isfinite(lags) @ shares)[sweep, band], 1)
    _, firsts, reading = np.unique(sweep + 1j * (lag // _AT_ONCE_S), return_index=True, return_inverse=True)
    _check_entries(len(firsts), values.shape[1])
    parted = np.full((len(firsts), values.shape[1]), np.nan, np.float32)
    parted[reading, band] = values[sweep, band]
    times = np.asarray(log.times)[sweep[firsts]] + np.bincount(reading, lag) / np.bincount(reading)
    return replace(_banded(log, parted), times=times)


def in_bands(log: Log, assignment: Int[np.ndarray, " channels"], bands: int) -> Log:
    """The log with a column of power for each band."""
    if log.channel is not None:
        log = log.without(assignment[log.channel] < 0, "outside the chosen bands")
        return merge_rows(log, assignment[np.asarray(log.channel), None], bands)
    values = _merge_channels(np.asarray(log.power), assignment, bands)
    outside = np.isnan(values).all(1)
    log, values = log.without(outside, "outside the chosen bands"), values[~outside] if outside.any() else values
    return _banded(log, values) if log.lags is None or not len(log) else _at_own_times(log, values, assignment)
