"""What a flight needs of a receiver."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from specarto_jax.logs.bands import Band
from specarto_jax.missions.defaults import WIDTH

Levels = Callable[[Sequence[Band]], Sequence[float]]
Window = Int[np.ndarray, " width"]
_QUICKEST_S = 0.01  # between readings. More would only swell the log


class Heard(NamedTuple):
    at: float  # the middle of the time listened, by ``time.monotonic``
    levels: Float[np.ndarray, " bands"]  # dB; NaN for a band that was not heard
    clipped: bool = False


class UnsuitableReceiver(ValueError):
    """The receiver cannot do what is asked of it, so there is no use in trying again."""


class Radio:
    """``hear`` raises ``EOFError`` or ``UnsuitableReceiver`` if it is of no further use. Other errors may pass."""

    width: int  # how many bands it can hear in the time of a move
    settings = ""  # that its levels depend on; known once it has been heard

    def hear(self, window: Window) -> Heard | None:
        """Listen once, to some or all of these bands and perhaps to others."""
        raise NotImplementedError

    def close(self) -> None:
        """Let go of the device."""


class OwnRadio(Radio):
    settings = "a receiver of your own"

    def __init__(self, levels: Levels, bands: Sequence[Band]) -> None:
        self._levels, self._bands, self.width = levels, bands, min(WIDTH, len(bands))

    def hear(self, window: Window) -> Heard:
        started, row = time.monotonic(), np.full(len(self._bands), np.nan)
        levels = np.asarray(self._levels([self._bands[index] for index in window]), float)
        if levels.shape != window.shape:
            raise ValueError(f"it gave shape {levels.shape} for {len(window)} bands")
        row[window], ended = np.where(np.isfinite(levels), levels, np.nan), time.monotonic()
        time.sleep(max(started + _QUICKEST_S - ended, 0))
        return Heard((started + ended) / 2, row)
