"""The frequency that a channel number stands for. Each function gives hertz, or NaN if there is no such channel."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

Numbers = Float[np.ndarray, " channels"]
# 3GPP TS 36.101, table 5.7.3-1: the first downlink number of each band, and its frequency in MHz.
_LTE_BANDS = {
    0: 2110, 600: 1930, 1200: 1805, 1950: 2110, 2400: 869, 2650: 875, 2750: 2620, 3450: 925,
    3800: 1844.9, 4150: 2110, 4750: 1475.9, 5010: 729, 5180: 746, 5280: 758, 5730: 734, 5850: 860,
    6000: 875, 6150: 791, 6450: 1495.9, 6600: 3510, 7500: 2180, 7700: 1525, 8040: 1930, 8690: 859,
    9040: 852, 9210: 758, 9660: 717, 9770: 2350, 9870: 462.5, 9920: 1452, 36000: 1900, 36200: 2010,
    36350: 1850, 36950: 1930, 37550: 1910, 37750: 2570, 38250: 1880, 38650: 2300, 39650: 2496, 41590: 3400,
    43590: 3600, 45590: 703, 46590: 1447, 46790: 5150, 54540: 5855, 55240: 3550, 56740: 3550, 58240: 1432,
    59090: 1427, 59140: 3300, 60140: 2483.5, 65536: 2110, 66436: 2110, 67336: 738, 67536: 753, 67836: 2570,
    68336: 1995, 68586: 617, 68936: 461, 68986: 460, 69036: 1475, 69466: 1432, 70316: 1427, 70366: 728,
    70546: 420, 70596: 422,
}  # fmt: skip
_LTE_GAPS = (-np.inf, 4950, 5380, 7400, 10360, 60255, 70646)  # where numbers of no band start
_LTE_STEP_MHZ = 0.1
_HIGHEST_EARFCN = 262_143


def wifi(numbers: Numbers) -> Numbers:
    """At 2.4 and 5 GHz. The 6 GHz band uses the same numbers again, so it needs a column of frequencies."""
    ranges = [(numbers >= 1) & (numbers <= 13), numbers == 14, (numbers >= 32) & (numbers <= 177)]
    return 1e6 * np.select(ranges, [2407 + 5 * numbers, 2484, 5000 + 5 * numbers], np.nan)


def lte(numbers: Numbers) -> Numbers:
    firsts, lows = np.array(sorted([*_LTE_BANDS.items(), *((gap, np.nan) for gap in _LTE_GAPS)])).T
    band = np.searchsorted(firsts, numbers, "right") - 1
    return np.round(1e6 * (lows[band] + _LTE_STEP_MHZ * (numbers - firsts[band])))


def new_radio(numbers: Numbers) -> Numbers:
    """3GPP TS 38.104, table 5.4.2.1-1."""
    ranges = [numbers <= 0, numbers < 600_000, numbers < 2_016_667, numbers <= 3_279_165]
    hertz = [np.nan, 5e3 * numbers, 3e9 + 15e3 * (numbers - 600_000), 24_250.08e6 + 60e3 * (numbers - 2_016_667)]
    return np.select(ranges, hertz, np.nan)


def umts(numbers: Numbers) -> Numbers:
    """The downlink numbers of bands I, II, V and VIII, from 3GPP TS 25.101."""
    ranges = [(numbers >= low) & (numbers <= high) for low, high in ((10562, 10838), (9662, 9938), (4357, 4458))]
    return np.select([np.any(ranges, 0), (numbers >= 2937) & (numbers <= 3088)], [0, 340e6], np.nan) + 2e5 * numbers


def lte_or_new_radio(numbers: Numbers) -> Numbers:
    return np.where(numbers > _HIGHEST_EARFCN, new_radio(numbers), lte(numbers))
