"""From 8-bit samples to the power in each band: where to tune, and what to make of a tuner's faults."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.bands import Band

RATE_HZ = 2_400_000
FRAME = 4096  # samples
_FLAT_HZ = 0.7 * RATE_HZ  # about the middle; beyond it the tuner rolls off
_OFF_RASTER_HZ = 31_250  # carriers lie on multiples of 12.5 kHz and in the middle of bands, so the DC spike must not
_SPIKE_BINS, _BESIDE_SPIKE = 2, 12  # each way
_LEAST_BINS = 16  # in a band
_WINDOW = np.hanning(FRAME).astype(np.float32)
_BIN_HZ = np.fft.fftshift(np.fft.fftfreq(FRAME, 1 / RATE_HZ))
MID_SCALE = 127.5  # of a sample's byte


class Hop(NamedTuple):
    """Bands that are heard together. One that is wider than the tuner takes several tunings."""

    bands: range
    tunings: list[tuple[int, list[slice]]]  # each frequency, and its bins of each band


def _tuning(spans: list[tuple[float, float]]) -> tuple[int, list[slice]]:
    centre = round((spans[0][0] + spans[-1][1]) / 2 + _OFF_RASTER_HZ)
    return centre, [slice(*np.searchsorted(_BIN_HZ + centre, span).tolist()) for span in spans]


def plan_hops(bands: Sequence[Band]) -> list[Hop]:
    """A band is always heard at the same place in the tuner's passband, so any ripple there is one constant."""
    span, room = bands[0].high_hz - bands[0].low_hz, _FLAT_HZ - 2 * _OFF_RASTER_HZ
    if span < _LEAST_BINS * RATE_HZ / FRAME:
        raise ValueError(f"Bands of {span / 1e3:g} kHz are too narrow for rtl_tcp. Ask for fewer --bands.")
    if span <= room:
        groups = np.array_split(np.arange(len(bands)), math.ceil(len(bands) / (room // span)))
        ranges = [range(group[0], group[-1] + 1) for group in groups]
        return [Hop(each, [_tuning([(bands[i].low_hz, bands[i].high_hz) for i in each])]) for each in ranges]
    edges = [np.linspace(band.low_hz, band.high_hz, math.ceil(span / room) + 1) for band in bands]
    return [Hop(range(i, i + 1), [_tuning([part]) for part in zip(each, each[1:])]) for i, each in enumerate(edges)]


def spectrum(samples: bytes) -> Float[np.ndarray, " bins"]:
    """The power in each bin as a share of full scale, rising in frequency, with the DC spike taken out."""
    centred = (np.frombuffer(samples, np.uint8).astype(np.float32) - MID_SCALE) / MID_SCALE
    frames = centred.view(np.complex64).reshape(-1, FRAME)
    transformed = np.fft.fft((frames - frames.mean(1, keepdims=True)) * _WINDOW)
    power = np.fft.fftshift((np.abs(transformed) ** 2).mean(0)) / (FRAME * (_WINDOW**2).sum())
    middle = FRAME // 2
    power[middle - _SPIKE_BINS : middle + _SPIKE_BINS + 1] = np.median(
        power[middle - _BESIDE_SPIKE : middle + _BESIDE_SPIKE]
    )
    return power


def clipped_share(samples: bytes) -> float:
    return (samples.count(0) + samples.count(255)) / len(samples)
