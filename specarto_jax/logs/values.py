"""Values that are no readings: what is not a number, and the codes that programs write for "no value"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from specarto_jax.logs.log import Log, ReadOptions

PLAUSIBLE_DB = 300
# A lone value this far from all the others is a code if it is a usual one. Any other must be farther, and recur.
_USUAL_GAP_DB, _GAP_DB = 10.0, 15.0
_USUAL_CODES = (0, -1, 99, 127, 255, -24, -127, -128, -255)
_BELOW_ANY_RECEIVER_DB = -140  # so a repeated value from here down, with a gap above it, is no noise floor
_MOST_CODES, _RECURRING, _LEAST_READINGS = 3, 3, 5  # at each end of the range; rows; beside which one can stand apart
_FLICKER = 0.5  # share of a code's rows that have a reading right beside them
_SPIKE_RATIO, _LEAST_SPIKE, _SPIKE_WIDTH_DB = 10, 5, 3.0  # of zeros among readings that pass through zero
_SAMPLE = 50_000
_FIRST_ROWS, _TINY_LEVEL = 2000, 0.01  # that show whether a column is linear; a usual value below this does
Column = Float[np.ndarray, " rows"]


def looks_linear(values: np.ndarray) -> bool:
    """No level in decibels is always a tiny positive number, or usually a huge one."""
    some = values[:_FIRST_ROWS][np.isfinite(values[:_FIRST_ROWS])]
    if not len(some) or some.min() < 0 or not some.any():
        return False
    low, middle, high = np.quantile(some[some > 0], (0.05, 0.5, 0.95))
    tiny = middle < _TINY_LEVEL or 10 * low < high < 1
    return bool(tiny or PLAUSIBLE_DB < low < high)


def refuse_linear(values: np.ndarray, options: ReadOptions) -> None:
    if options.scale is None and looks_linear(values):
        example = np.nanmedian(values[:_FIRST_ROWS])
        raise ValueError(f"values such as {example:g} look like linear power. Pass --scale linear, or --scale db.")


def in_decibels(linear: np.ndarray) -> np.ndarray:
    """Minus infinity for what is not above zero."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(np.maximum(linear, 0))


def _flickers(marked: Bool[np.ndarray, " rows"]) -> bool:
    """It comes and goes from row to row, as no shadow or noise floor does."""
    beside = np.append(~marked[1:], False) | np.append(False, ~marked[:-1])
    return bool(beside[marked].mean() > _FLICKER)


def _is_code(value: float, gap: float, values: Column, is_low: bool) -> bool:
    if value in _USUAL_CODES or value <= _BELOW_ANY_RECEIVER_DB:
        return gap >= _USUAL_GAP_DB
    marked = values == value
    if gap < _GAP_DB or marked.sum() < _RECURRING:
        return False
    if is_low:
        return bool(marked.mean() < 0.5) and _flickers(marked)
    # A receiver that is parked beside a transmitter also repeats a high value, but in one run of rows.
    return _flickers(marked) or bool(np.diff(marked, prepend=False).sum() > 2 * _RECURRING)


def _codes_at_end(values: Column, is_low: bool) -> list[float]:
    """The few extreme values that a gap parts from the rest."""
    extremes, rest = list[float](), values
    for _ in range(_MOST_CODES):
        extremes.append(float(rest.min() if is_low else rest.max()))
        if len(rest := rest[rest != extremes[-1]]) < _LEAST_READINGS:
            break
        edge = float(rest.min() if is_low else rest.max())
        if all(_is_code(code, abs(code - edge), values, is_low) for code in extremes):
            return extremes + _codes_at_end(rest, is_low)
    return []


def _zero_spike(values: Column) -> bool:
    """Far more zeros than values beside zero, among readings on both sides of it."""
    near = values[(values != 0) & (np.abs(values) <= _SPIKE_WIDTH_DB)]
    commonest = np.unique(near, return_counts=True)[1].max(initial=1)
    zeros = np.count_nonzero(values == 0)
    return bool(values.min() < 0 < values.max() and zeros >= max(_LEAST_SPIKE, _SPIKE_RATIO * commonest))


def find_codes(column: Column) -> list[float]:
    """The values in a column of levels that mean "no value"."""
    values = column[np.abs(column) <= PLAUSIBLE_DB]
    if not len(values):
        return []
    codes = _codes_at_end(values, is_low=False)
    if len(values := values[~np.isin(values, codes)] if codes else values):
        codes += _codes_at_end(values, is_low=True)
        if 0 not in codes and _zero_spike(values[:_SAMPLE]):
            codes.append(0.0)
    return codes


def _without_cells(log: Log, faults: dict[str, Bool[np.ndarray, "rows columns"]]) -> Log:
    """A row that is left with no power counts once, under its first fault. In other rows, each faulty cell counts."""
    faults = {reason: cells for reason, cells in faults.items() if cells.any()}
    power = np.asarray(log.power)
    power = np.where(np.any(list(faults.values()), 0), np.nan, power) if faults else power
    log, empty, earlier = replace(log, power=power), np.asarray(np.isnan(power).all(1)), np.False_
    kept = np.ones(len(log), bool)
    for reason, cells in faults.items():
        lost = kept & empty & cells.any(1)
        log = log.without(lost[kept], reason, shown=True).counted(reason, int((cells & ~earlier)[~empty].sum()))
        kept, earlier = kept & ~lost, earlier | cells
    return log.without(empty[kept], "no power")


def with_sound_values(log: Log, options: ReadOptions) -> Log:
    """Without the values that are no readings, and the rows that have none left."""
    if (power := log.power) is None:
        return log
    is_sweep = not log.names
    faults = {"bin with no reading" if is_sweep else "power that is not a finite number": np.isinf(power)}
    if options.valid_range is not None:
        faults["outside --valid-range"] = (power < options.valid_range[0]) | (power > options.valid_range[1])
        return _without_cells(log, faults)
    faults[f"value beyond ±{PLAUSIBLE_DB} dB"] = (power > PLAUSIBLE_DB) | (power < -PLAUSIBLE_DB)
    codes = [] if is_sweep else [find_codes(column) for column in power.T]
    if found := sorted({code for of_column in codes for code in of_column}):
        faults["code for no value"] = np.stack([np.isin(column, each) for column, each in zip(power.T, codes)], 1)
        listed = " and ".join(f"{code:g}" for code in found[:5])
        log = log.noted(f"Values of {listed} stand apart and were taken to mean no value; --valid-range overrides it.")
    return _without_cells(log, faults)
