"""Wide and long tables of readings, and CSV tracks."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from specarto_jax.logs.columns import Column, by_role, is_header
from specarto_jax.logs.delimited import Dialect, blocks, decimal_mark, find_dialect, numbers, parse_number
from specarto_jax.logs.layout import TWO_NUMBERS, Layout, choose_layout
from specarto_jax.logs.log import Clock, Log, ReadOptions
from specarto_jax.logs.sources import with_channels, with_senders
from specarto_jax.logs.times import AmbiguousDate, parse_times
from specarto_jax.logs.values import in_decibels, refuse_linear

_NUMERIC_ROLES = ("lat", "lon", "x", "y", "power", "unknown", "frequency")
_STRONGEST_DBM = 20.0  # that a receiver survives
_SAMPLE = 20_000
_JUDGED_COLUMNS = 60  # of each role, that show the decimal mark
_MOVING_SHARE = 1 / 3  # of the most varied pair's positions, that a pair must have to be the receiver's


def _dialect(text: bytes) -> Dialect:
    if not text or text.isspace():
        raise ValueError("it is empty.")
    if (dialect := find_dialect(text, is_header)) is None:
        advice = "Add such a header." if _has_rows_of_numbers(text) else "It holds no rows of numbers either."
        raise ValueError(
            "it is no log of a known kind, and no header in its first lines names a position (lat and lon, or x and y) "
            f"or a time and a power. {advice}"
        )
    names, *rows = (
        len(row) - next((i for i, field in enumerate(row[::-1]) if field), 0) for row in dialect.rows if any(row)
    )
    if rows and np.median(rows) > max(names, len(dialect.rows[0])):
        raise ValueError(
            f"its rows have {int(np.median(rows))} fields under {names} names, so it is not clear which is which. "
            "Give each field a name."
        )
    return dialect


def _has_rows_of_numbers(text: bytes) -> bool:
    """Most of its first lines have two fields that are numbers, so that a header could make it a table."""
    lines = [line for line in text[:20_000].splitlines()[:100] if line.strip()]
    counts = [len(re.findall(rb"(?:^|(?<=[\s,;|\"]))[+-]?\d[\d.]*(?=$|[\s,;|\"])", line)) for line in lines]
    return bool(np.median(counts) >= 2)


def _rows(
    text: bytes, dialect: Dialect, layout: Layout, decimal: str, options: ReadOptions
) -> tuple[pd.DataFrame, Counter[str]]:
    """The columns in use, of the rows that are whole and that ``--where`` selects. Levels and lengths are numbers."""
    numeric = {*(axis for pair in layout.pairs for axis in pair), *filter(None, [layout.height])} - set(layout.powers)
    others = {*layout.textual, *layout.clocks, *filter(None, [layout.channel])} - numeric - set(layout.powers)
    textual = [column.index for column in layout.textual]
    textual += [column.index for column in layout.clocks if len(layout.clocks) > 1]
    skipped, parts = Counter[str](), []
    for frame in blocks(text, dialect, dialect.first + 1, decimal, textual, skipped, options):
        ragged = pd.notna(frame.iloc[:, len(dialect.rows[0]) :].to_numpy()).any(1)
        unwanted = ~ragged & ~_selected(frame, layout, decimal)
        skipped.update({"row with too many fields": int(ragged.sum()), "left out by --where": int(unwanted.sum())})
        frame = frame[~ragged & ~unwanted] if ragged.any() or unwanted.any() else frame
        part = {column.index: numbers(frame[column.index], decimal) for column in (*numeric, *layout.powers)}
        for column in layout.powers:
            part[column.index][frame[column.index].notna().to_numpy() & np.isnan(part[column.index])] = np.inf
        parts.append(part | {column.index: frame[column.index].to_numpy() for column in others})
    columns = {index: np.concatenate([part.pop(index) for part in parts]) for index in list(parts[0] if parts else ())}
    whole = pd.DataFrame(columns, copy=False)
    if skipped["left out by --where"] and not len(whole):
        raise ValueError(f"no row has {' and '.join(options.where)}. Check --where against the file.")
    if not len(whole):
        raise ValueError("it has a header but no rows.")
    return whole, skipped


def _selected(frame: pd.DataFrame, layout: Layout, decimal: str) -> Bool[np.ndarray, " rows"]:
    selected = np.ones(len(frame), bool)
    for column, wanted in layout.conditions.items():
        codes, texts = pd.factorize(frame[column.index], use_na_sentinel=False)
        spelled = {value.strip().casefold() for value in wanted}
        amounts = {parse_number(value, ".") for value in wanted} - {np.nan}
        fits = [
            ("" if pd.isna(text) else str(text).strip().casefold()) in spelled
            or parse_number(str(text), decimal) in amounts
            for text in texts
        ]
        selected &= np.array(fits, bool)[codes]
    return selected


def _moving_pair(frame: pd.DataFrame, pairs: list[tuple[Column, Column]]) -> tuple[Column, Column]:
    """Beside the receiver's position a log may hold a sender's, or home. Those take few values."""
    some = frame.iloc[:: len(frame) // _SAMPLE + 1]
    counts = [len(some[[east.index, north.index]].drop_duplicates()) if len(pairs) > 1 else 1 for east, north in pairs]
    return next(pair for pair, count in zip(pairs, counts) if count >= _MOVING_SHARE * max(counts))


def _with_places(log: Log, frame: pd.DataFrame, layout: Layout) -> Log:
    if layout.place is not None:
        both = frame[layout.place.index].astype("string").str.extract(TWO_NUMBERS)
        places = np.stack([both[axis].str.replace(",", ".").astype(float) for axis in (0, 1)], 1)
        east_first = layout.place.words[0].startswith(("lon", "lng", "wkt", "geometry"))
        log = replace(log, places=places if east_first else places[:, ::-1])
    elif layout.pairs:
        axes = _moving_pair(frame, layout.pairs)
        places = np.stack([frame[axis.index].to_numpy() for axis in axes]).T
        log = replace(log, places=places if layout.geographic else places * [axis.metres or 1.0 for axis in axes])
        if len(layout.pairs) > 1:
            log = replace(log, position_name=axes[1].name)
            log = log.noted(f"Positions are from {axes[1].name} and {axes[0].name}, which move.")
    if (height := layout.height) is not None:
        heights = frame[height.index].to_numpy() * (height.metres or 1.0)
        log = replace(log, heights=heights, take_off_m=0.0 if height.above_ground else None)
    return log


def _times(frame: pd.DataFrame, columns: list[Column], decimal: str, options: ReadOptions) -> tuple[np.ndarray, Clock]:
    """From the column that has date and time, or a pair of them, refined by a count of milliseconds if there is one."""
    counters = [column for column in columns if column.seconds == 1e-3]
    stamps = sorted((c for c in columns if c not in counters), key=lambda c: not c.has("utc")) or counters[:1]
    dates = [column for column in stamps if column.has("date") and not column.has("time")]
    clocks = [column for column in stamps if column.has("time") and not column.has("date")]
    chosen = [dates[0], clocks[0]] if dates and clocks else stamps[:1]
    times, clock = parse_times([frame[column.index] for column in chosen], decimal, options, chosen[-1].seconds)
    if counters and chosen != counters[:1]:
        elapsed = numbers(frame[counters[0].index], decimal) / 1000
        lag = (times - elapsed)[np.isfinite(times - elapsed)]
        # Stamps are cut to the second, so the true start is the latest that any row implies.
        if len(lag) and np.ptp(lag) < 2:
            return np.where(np.isnan(elapsed), times, elapsed + lag.max()), clock
    return times, clock


def _with_times(log: Log, frame: pd.DataFrame, layout: Layout, decimal: str, options: ReadOptions) -> Log:
    """Readings that have their own positions need only the intervals between their times, and can do without."""
    if not layout.clocks:
        return log
    try:
        times, clock = _times(frame, layout.clocks, decimal, options)
    except AmbiguousDate:
        if not (layout.has_position and layout.powers):
            raise
        times, clock = _times(frame, layout.clocks, decimal, replace(options, date_order="dmy"))[0], "running"
    return replace(log, times=times, clock=clock)


def _decibels(values: Float[np.ndarray, "rows columns"], columns: list[Column], options: ReadOptions) -> np.ndarray:
    units = [column.milliwatts if options.scale in (None, "linear") else None for column in columns]
    units = [unit or 1.0 for unit in units] if options.scale == "linear" else units
    if not any(units):
        refuse_linear(values, options)
    for index, unit in enumerate(units):
        values[:, index] = values[:, index] if unit is None else in_decibels(values[:, index] * unit)
    with np.errstate(over="ignore"):
        return (-np.abs(values) if options.scale == "unsigned" else values).astype(np.float32)


def _with_power(log: Log, frame: pd.DataFrame, layout: Layout, options: ReadOptions) -> Log:
    powers = layout.powers
    power = _decibels(frame[[column.index for column in powers]].to_numpy(float, copy=True), powers, options)
    log = replace(
        log,
        power=power,
        frequencies=np.array([column.frequency for column in powers]),
        names=tuple(column.name for column in powers),
        unit="dBm" if all(column.in_dbm for column in powers) else "dB",
    )
    some = power[:_SAMPLE][np.isfinite(power[:_SAMPLE])]
    if log.unit == "dBm" and options.scale is None and len(some) and np.quantile(some, 0.1) > _STRONGEST_DBM:
        note = "These levels are too high to be dBm. If their minus sign is missing, pass --scale unsigned."
        log = replace(log, unit="dB").noted(note)
    return log


def read_table(text: bytes, options: ReadOptions, known_format: str | None = None) -> Log:
    """Any text that no other reader has taken. The unused columns of a ``known_format`` need no note."""
    dialect = _dialect(text)
    roles = by_role(dialect.rows[0])
    numeric = [column.index for role in _NUMERIC_ROLES for column in roles.get(role, [])[:_JUDGED_COLUMNS]]
    decimal = decimal_mark((row[i] for row in dialect.rows[1:] for i in numeric if i < len(row)), options)
    layout = choose_layout(dialect, decimal, options)
    if not layout.powers and not (layout.has_position and layout.clocks):
        no_track = "time and position columns, so it is no track"
        raise ValueError(
            f"it has no {no_track if options.power is None else 'column of power. Name one with --power'}."
        )
    if not (layout.has_position or layout.clocks):
        raise ValueError("its column of positions does not hold a latitude and a longitude in degrees.")

    frame, skipped = _rows(text, dialect, layout, decimal, options)
    kind = "long table" if layout.channel else "wide table" if layout.powers else "csv track"
    log = _with_places(Log(known_format or kind, geographic=layout.geographic, skipped=skipped), frame, layout)
    log = _with_times(log, frame, layout, decimal, options)
    if layout.powers:
        log = _with_power(log, frame, layout, options)
        if layout.unused and not known_format:
            log = log.noted(f"Columns not used: {', '.join(column.name for column in layout.unused[:20])}.")
        log = with_senders(log, frame, layout)
        log = with_channels(log, frame, layout, decimal)
    needs_times = log.times is not None and not (layout.has_position and layout.powers)
    return log.without(np.isnan(np.asarray(log.times)), "unreadable time") if needs_times else log
