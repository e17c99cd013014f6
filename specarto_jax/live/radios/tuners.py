"""The tuner chips of RTL-SDR dongles. ``rtl_tcp`` reports neither a failed tune nor the gain that it set."""

from __future__ import annotations

from typing import NamedTuple


class Tuner(NamedTuple):
    name: str
    ranges_mhz: tuple[tuple[float, float], ...]
    gains: tuple[int, ...]  # in tenths of a decibel, rising; empty if the gain cannot be set or is unknown

    def reaches(self, hertz: float) -> bool:
        return any(low <= hertz / 1e6 <= high for low, high in self.ranges_mhz)

    def gain_step(self, tenths: int) -> int:
        """Return the lowest step that is at least this gain, or else the highest step."""
        return next((gain for gain in self.gains if gain >= tenths), max(self.gains, default=tenths))


# fmt: off
_E4000_GAINS = (-10, 15, 40, 65, 90, 115, 140, 165, 190, 215, 240, 290, 340, 420)
_FC0012_GAINS = (-99, -40, 71, 179, 192)
_FC0013_GAINS = (
    -99, -73, -65, -63, -60, -58, -54, 58, 61, 63, 65, 67, 68, 70, 71, 179, 181, 182, 184, 186, 188, 191, 197,
)
_R82XX_GAINS = (
    0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328, 338, 364, 372, 386, 402, 421,
    434, 439, 445, 480, 496,
)
# fmt: on
R820T = 5
# By the type number in the server's greeting.
TUNERS = {
    1: Tuner("E4000", ((52, 1100), (1250, 2200)), _E4000_GAINS),
    2: Tuner("FC0012", ((22, 948.6),), _FC0012_GAINS),
    3: Tuner("FC0013", ((22, 1100),), _FC0013_GAINS),
    4: Tuner("FC2580", ((146, 308), (438, 924)), ()),
    R820T: Tuner("R820T", ((24, 1766),), _R82XX_GAINS),
    6: Tuner("R828D", ((24, 1766),), _R82XX_GAINS),
}
UNKNOWN_TUNER = Tuner("unknown", ((0, 2**32 / 1e6),), ())
