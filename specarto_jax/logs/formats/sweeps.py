"""``rtl_power``, ``hackrf_sweep`` and ``soapy_power`` logs: ``date, time, hz_low, hz_high, hz_step, samples, dB…``."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Int

from specarto_jax.logs.columns import is_header
from specarto_jax.logs.delimited import Dialect, blocks, decimal_mark, find_dialect, numbers, parse_number
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.times import parse_times

MOST_ENTRIES = 300_000_000  # sweeps × bins
_FIRST_BIN = 6
_HACKRF_ROW_HZ = 5e6


def _is_sweep_row(fields: list[str]) -> bool:
    if (
        len(fields) <= _FIRST_BIN
        or not re.search(r"\d", fields[0])
        or not re.fullmatch(r"\d\d?[:.]\d\d[:.].*|\d\d?:\d\d.*", fields[1])
    ):
        return False
    low, high, step = (parse_number(field, ",.") for field in fields[2:5])
    return bool(0 <= low < high and step > 0)


def _sweep_starts(hops: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " sweeps"]:
    """A sweep ends when one of its frequencies comes round again."""
    order, again = np.argsort(hops, kind="stable"), np.full(len(hops), len(hops))
    same = hops[order[1:]] == hops[order[:-1]]
    again[order[:-1][same]] = order[1:][same]
    next_start, starts = np.minimum.accumulate(again[::-1])[::-1], [0]
    while (start := next_start[starts[-1]]) < len(hops):
        starts.append(start)
    return np.array(starts)


def _tool(spans: np.ndarray, first_row: list[str], repeats_last: bool) -> str:
    """By the marks that each leaves, since none writes its name."""
    if re.search(r"[.,]\d$", first_row[2]) and re.search(r"[.,]\d$", first_row[3]) and not repeats_last:
        return "soapy_power"
    hackrf = (spans[:, 1] - spans[:, 0] == _HACKRF_ROW_HZ).all() and not repeats_last
    return "hackrf_sweep" if hackrf else "rtl_power"


def _dialect(text: bytes) -> Dialect | None:
    """``None`` also for a table whose rows only look like a sweep's: it has a header above them."""
    if (swept := find_dialect(text, _is_sweep_row)) is None:
        return None
    headed = find_dialect(text, is_header)
    is_table = headed is not None and headed.first < swept.first and len(headed.rows[0]) == len(swept.rows[0])
    return None if is_table else swept


def read_sweeps(text: bytes, options: ReadOptions) -> Log | None:
    if (dialect := _dialect(text)) is None:
        return None
    decimal = decimal_mark((field for row in dialect.rows for field in row[2:60]), options)
    skipped, stamps, spans, levels = Counter[str](), [], [], []
    for frame in blocks(text, dialect, dialect.first, decimal, [0, 1], skipped, options):
        span = np.stack([numbers(frame[column], decimal) for column in (2, 3, 4)], 1)
        good = (span[:, 0] >= 0) & (span[:, 1] > span[:, 0]) & (span[:, 2] > 0)
        skipped["row that is not part of a sweep"] += int((~good).sum())
        bins = frame.iloc[:, _FIRST_BIN:]
        plain = all(pd.api.types.is_float_dtype(kind) for kind in bins.dtypes)
        level = (
            bins.to_numpy(np.float32)
            if plain
            else np.stack([numbers(bins[c], decimal) for c in bins], 1).astype(np.float32)
        )
        stamps.append(frame.loc[good, [0, 1]])
        spans.append(span[good])
        levels.append(np.where(np.abs(level) < 1000, level, np.nan)[good])
    if not sum(map(len, spans)):
        raise ValueError("it holds no whole row of a sweep.")
    span, level = np.concatenate(spans), np.concatenate(levels)
    del spans, levels

    hops = pd.factorize(span[:, 0] + 1j * (span[:, 1] - span[:, 0] + span[:, 2] / 1e9))[0]
    first_rows = np.zeros(hops.max() + 1, int)
    first_rows[hops[::-1]] = np.arange(len(hops))[::-1]
    hop_spans, starts = span[first_rows], _sweep_starts(hops)
    counts = np.clip(np.round((hop_spans[:, 1] - hop_spans[:, 0]) / hop_spans[:, 2]), 1, level.shape[1]).astype(int)
    if len(starts) * counts.sum() > MOST_ENTRIES:
        raise ValueError(
            f"its {len(starts):,} sweeps of {counts.sum():,} bins pass {MOST_ENTRIES:,} entries. Split it."
        )
    repeats_last = counts[0] < level.shape[1] and bool(np.isfinite(level[hops == 0, counts[0]]).any())
    tool = _tool(hop_spans, dialect.rows[0], repeats_last)

    index = np.arange(counts.max())
    inside = index < counts[:, None]
    centres = hop_spans[:, :1] + (index + 0.5 * (tool == "hackrf_sweep")) * hop_spans[:, 2:]
    by_hop = np.full((len(starts), len(counts), len(index)), np.nan, np.float32)
    sweep = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(hops)))
    by_hop[sweep, hops] = level[:, : len(index)]
    skipped["bin with no reading"] += int((np.isnan(level[:, : len(index)]) & inside[hops]).sum())
    order = np.flatnonzero(inside)[np.argsort(centres[inside], kind="stable")]

    # A sweep is placed at its middle row's stamp.
    middles, edges = (starts + np.append(starts[1:], len(hops)) - 1) // 2, np.cumsum([0, *map(len, stamps)])
    picked = [
        part.iloc[middles[(middles >= a) & (middles < b)] - a].astype("string")
        for part, a, b in zip(stamps, edges, edges[1:])
    ]
    dates = pd.concat(picked)
    times = parse_times([dates[0], dates[1]], decimal, options)
    power = by_hop.reshape(len(starts), -1).take(order, 1)
    log = Log(tool, times=times, power=power, frequencies=centres.ravel()[order], skipped=skipped)
    return log.without(np.isnan(times), "unreadable time")
