"""``rtl_power``, ``hackrf_sweep`` and ``soapy_power`` logs: ``date, time, hz_low, hz_high, hz_step, samples, dB…``."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from specarto_jax.logs.columns import is_header
from specarto_jax.logs.delimited import (
    MOST_COLUMNS,
    Dialect,
    blocks,
    decimal_mark,
    find_dialect,
    line_end_marks,
    numbers,
    parse_number,
    split_fields,
)
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.times import parse_times
from specarto_jax.logs.values import PLAUSIBLE_DB, in_decibels, refuse_linear

MOST_ENTRIES = 300_000_000  # sweeps × bins
_FIRST_BIN = 6
_HACKRF_ROW_HZ = 5e6
_EPOCH = r"1\d{9}(\.\d*)?"  # some forks write it, and a label, in place of the date and the time
_LONGEST_INTEGRATION_S = 60.0  # sweeps farther apart were started one by one, as from a timer
_FIRST_SWEEPS = 100  # that show how many bins each hop has
_JUDGED_ROWS, _JUDGED_FIELDS = 50, 60  # that show the scale, and the decimal mark
_NO_SWEEP = "row that is not part of a sweep"
_LONGEST_TRIED = 20  # lines, among which the widest row is sought


class _Rows(NamedTuple):
    spans: Float[np.ndarray, "rows 3"]  # low, high and step
    levels: tuple[Float[np.ndarray, "_ bins"], ...]  # block by block, since joining them would be one more copy
    times: Float[np.ndarray, " rows"]


def _is_sweep_row(fields: list[str]) -> bool:
    if len(fields) <= _FIRST_BIN or not re.search(r"\d", fields[0]):
        return False
    low, high, step = (parse_number(field, ",.") for field in fields[2:5])
    if re.fullmatch(_EPOCH, fields[0]):
        return bool(low < high and step > 0 and high > 1e5 and (high - low) / step < 2 * len(fields))
    return bool(re.fullmatch(r"\d\d?[:.]\d\d[:.].*|\d\d?:\d\d.*", fields[1]) and 0 <= low < high and step > 0)


def _dialect(text: bytes) -> Dialect | None:
    """``None`` also for a table whose rows only look like a sweep's: it has a header above them."""
    if (swept := find_dialect(text, _is_sweep_row, ragged=True)) is None:
        return None
    headed = find_dialect(text, is_header)
    is_table = headed is not None and headed.first < swept.first and len(headed.rows[0]) in map(len, swept.rows)
    return None if is_table else swept


def _widest_row(text: bytes, separator: str) -> int:
    """A second range may have more bins, and start far down. A row that runs into the next one does not count."""
    ends = np.concatenate([start + np.flatnonzero(marks) for start, marks in line_end_marks(text)])
    lengths = np.diff(ends, prepend=-1)
    for line in np.argsort(-lengths)[:_LONGEST_TRIED]:
        fields = split_fields(text[ends[line] - lengths[line] + 1 : ends[line]].decode(errors="ignore"), separator)
        if _is_sweep_row(fields) and not any(":" in field for field in fields[_FIRST_BIN:]):
            if len(fields) > MOST_COLUMNS or len(fields) * len(ends) > 2 * MOST_ENTRIES:
                raise ValueError(
                    f"it has {len(ends):,} rows of up to {len(fields):,} fields, which is too many. Split it."
                )
            return len(fields)
    return 0


def _times(frame: pd.DataFrame, decimal: str, options: ReadOptions) -> Float[np.ndarray, " rows"]:
    """Each stamp is parsed once, however many rows have it."""
    dates, clocks = frame[0].to_numpy(), frame[1].to_numpy()
    new = np.append(True, (dates[1:] != dates[:-1]) | (clocks[1:] != clocks[:-1]))
    columns = [frame[0][new]] if re.fullmatch(_EPOCH, str(dates[0])) else [frame[0][new], frame[1][new]]
    return parse_times(columns, decimal, options)[0][np.cumsum(new) - 1]


def _levels(bins: pd.DataFrame, decimal: str, options: ReadOptions) -> Float[np.ndarray, "rows bins"]:
    """In decibels, and infinite where a bin has no reading."""
    plain = all(pd.api.types.is_float_dtype(kind) for kind in bins.dtypes)
    levels = bins.to_numpy() if plain else np.stack([numbers(bins[column], decimal) for column in bins], 1)
    refuse_linear(levels[:_JUDGED_ROWS], options)
    with np.errstate(over="ignore"):
        levels = (in_decibels(levels) if options.scale == "linear" else levels).astype(np.float32, order="C")
    levels[~(np.abs(levels) <= PLAUSIBLE_DB)] = np.inf
    return levels


def _rows(text: bytes, dialect: Dialect, skipped: Counter[str], options: ReadOptions) -> _Rows:
    decimal = decimal_mark((field for row in dialect.rows for field in row[2:_JUDGED_FIELDS]), options)
    width, parts = _widest_row(text, dialect.separator), []
    skipped[_NO_SWEEP] += dialect.lines_above
    for frame in blocks(text, dialect, dialect.first, decimal, [0, 1], skipped, options, width):
        span = np.stack([numbers(frame[column], decimal) for column in (2, 3, 4)], 1)
        good = (span[:, 0] >= 0) & (span[:, 1] > span[:, 0]) & (span[:, 2] > 0)
        skipped[_NO_SWEEP] += int((~good).sum())
        part = span, _levels(frame.iloc[:, _FIRST_BIN:], decimal, options), frame[[0, 1]]
        parts.append(part if good.all() else tuple(each[good] for each in part))
    if not sum(len(span) for span, _, _ in parts):
        raise ValueError("it is a sweep log, but holds no whole row.")
    spans, levels, stamps = zip(*parts)
    return _Rows(np.concatenate(spans), levels, _times(pd.concat(stamps), decimal, options))


def _sweep_starts(hops: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " sweeps"]:
    """A sweep ends when one of its frequencies comes round again."""
    order, again = np.argsort(hops, kind="stable"), np.full(len(hops), len(hops))
    same = hops[order[1:]] == hops[order[:-1]]
    again[order[:-1][same]] = order[1:][same]
    next_start, starts = np.minimum.accumulate(again[::-1])[::-1], [0]
    while (start := next_start[starts[-1]]) < len(hops):
        starts.append(start)
    return np.array(starts)


def _by_hop(
    rows: _Rows, sweep: Int[np.ndarray, " rows"], hops: Int[np.ndarray, " rows"], shape: tuple[int, ...]
) -> Float[np.ndarray, "sweeps hops bins"]:
    """As many of the first sweeps, and of each row's first bins, as ``shape`` holds. NaN where a row is missing."""
    by_hop, start, wanted = np.full(shape, np.nan, np.float32), 0, int(sweep.searchsorted(shape[0]))
    for levels in rows.levels:
        end = min(start + len(levels), wanted)
        by_hop[sweep[start:end], hops[start:end]] = levels[: end - start, : shape[2]]
        start = end
    return by_hop


def _tool(spans: np.ndarray, first_row: list[str], repeats_last: bool) -> str:
    """By the marks that each leaves, since none writes its name."""
    if re.search(r"[.,]\d$", first_row[2]) and re.search(r"[.,]\d$", first_row[3]) and not repeats_last:
        return "soapy_power"
    hackrf = (spans[:, 1] - spans[:, 0] == _HACKRF_ROW_HZ).all() and not repeats_last
    return "hackrf_sweep" if hackrf else "rtl_power"


def _stated_bins(spans: Float[np.ndarray, "hops 3"], width: int) -> Int[np.ndarray, " hops"]:
    low, high, step = spans.T
    return np.clip(np.round((high - low) / step), 1, width).astype(int)


def _bin_counts(
    stated: Int[np.ndarray, " hops"], by_hop: Float[np.ndarray, "sweeps hops bins"]
) -> tuple[np.ndarray, np.ndarray]:
    """How many bins each hop has, and how many values its rows hold.

    Cropping keeps an even number of bins about the middle, a few more than the row states. Then comes any repeat.
    """
    seen = np.isfinite(by_hop).any(0)
    written = np.maximum(seen.shape[1] - seen[:, ::-1].argmax(1), stated) * seen.any(1)
    last, before = (by_hop[:, np.arange(len(stated)), np.maximum(written - back, 0)] for back in (1, 2))
    repeated = ((last == before) | np.isnan(last)).all(0)
    cropped = (written > stated + 1) | ((written == stated + 1) & (stated % 2 == 1) & ~repeated)
    return np.where(cropped, written // 2 * 2, stated), written


def _centres(
    spans: Float[np.ndarray, "hops 3"], counts: np.ndarray, stated: np.ndarray, tool: str
) -> Float[np.ndarray, "hops bins"]:
    low, high, step = spans.T
    first = low + step * (0.5 * (tool == "hackrf_sweep") - (counts - stated) / 2)
    first = np.where(counts == 1, (low + high) / 2, first)
    return first[:, None] + np.arange(counts.max()) * step[:, None]


def _integration(stamps: Float[np.ndarray, "sweeps hops"], tool: str, options: ReadOptions) -> tuple[float, float]:
    """How long a row was listened to, and how long before its stamp the middle of that time lies."""
    if options.integration is not None:
        return options.integration, options.integration / 2
    if tool == "hackrf_sweep":
        return 0.0, 0.0
    steps = np.diff(np.unique(stamps[np.isfinite(stamps)]))
    if not len(steps) or (usual := float(np.median(steps))) > _LONGEST_INTEGRATION_S:
        return 0.0, 0.0
    # soapy_power cuts its stamps to the second. rtl_power writes when the second turns.
    return usual, max(usual / 2 - 0.5, 0) if tool == "soapy_power" else usual / 2


def _with_times(log: Log, stamps: Float[np.ndarray, "sweeps hops"], options: ReadOptions) -> Log:
    known, (length, early) = np.isfinite(stamps), _integration(stamps, log.format, options)
    times = np.fmin.reduce(stamps, axis=1)
    lags = np.where(known, stamps - times[:, None], np.nan).astype(np.float32)
    log = replace(log, times=times - early, lags=lags if (lags > 0).any() else None)
    if early >= 1:
        log = log.noted(
            f"Each row covers the {length:g} s before its stamp and counts at their middle; --integration overrides it."
        )
    return log.without(np.isnan(times), "unreadable time")


def sweep_row(line: str) -> tuple[Float[np.ndarray, " bins"], Float[np.ndarray, " bins"]] | None:
    """The frequencies and levels of one row as a tool prints it, NaN for no reading. ``None`` if it is no such row."""
    if not _is_sweep_row(fields := [field.strip() for field in line.split(",")]):
        return None
    span = np.array([[parse_number(field, ".") for field in fields[2:5]]])
    levels = pd.to_numeric(fields[_FIRST_BIN:], errors="coerce").astype(float)
    stated = _stated_bins(span, len(levels))
    counts, written = _bin_counts(stated, levels[None, None])
    centres = _centres(span, counts, stated, _tool(span, fields, bool(written[0] > stated[0])))[0]
    return centres, np.where(np.abs(levels) <= PLAUSIBLE_DB, levels, np.nan)[: len(centres)]


def read_sweeps(text: bytes, options: ReadOptions) -> Log | None:
    if (dialect := _dialect(text)) is None:
        return None
    if options.where and options.power is not None:
        raise ValueError("it is a sweep log, which has no named columns for --where. Choose frequencies with --band.")
    rows = _rows(text, dialect, skipped := Counter[str](), options)
    low, high, step = rows.spans.T
    hops = pd.factorize(low + 1j * (high - low + step / 1e9), sort=True)[0]
    spans, starts = rows.spans[np.unique(hops, return_index=True)[1]], _sweep_starts(hops)
    width = rows.levels[0].shape[1]
    if len(starts) * (bins := len(spans) * width) > MOST_ENTRIES:
        raise ValueError(f"its {len(starts):,} sweeps of {bins:,} bins pass {MOST_ENTRIES:,} entries. Split it.")
    sweep = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(hops)))
    stamps = np.full((len(starts), len(spans)), np.nan)
    stamps[sweep, hops] = rows.times

    stated = _stated_bins(spans, width)
    first_sweeps = _by_hop(rows, sweep, hops, (min(len(starts), _FIRST_SWEEPS), len(spans), width))
    counts, written = _bin_counts(stated, first_sweeps)
    tool = _tool(spans, dialect.rows[0], bool((written > stated)[hops[0]]))
    centres, inside = _centres(spans, counts, stated, tool), np.arange(counts.max()) < counts[:, None]
    hop, index = (each[np.argsort(centres[inside], kind="stable")] for each in np.nonzero(inside))
    power = _by_hop(rows, sweep, hops, (len(starts), *inside.shape)).reshape(len(starts), -1)
    if not np.array_equal(columns := hop * counts.max() + index, np.arange(inside.size)):
        power = power.take(columns, 1)  # hops overlap, or differ in length
    log = Log(tool, power=power, frequencies=centres[hop, index], hop=hop, skipped=skipped)
    if (counts > stated).any():
        log = log.noted("Its rows are cropped, so bins were counted from the middle of each. They may be one bin off.")
    return _with_times(log, stamps, options)
