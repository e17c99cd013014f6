"""Wide and long tables of readings, and CSV tracks."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from specarto_jax.logs.columns import Column, by_role, choose_power, hertz, is_header
from specarto_jax.logs.delimited import Dialect, blocks, decimal_mark, find_dialect, numbers, parse_number
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.times import parse_times

_PLAUSIBLE_DB = 300  # beyond it are the markers that apps write for "no value"


def _spare_columns(roles: dict[str, list[Column]], dialect: Dialect, decimal: str) -> list[Column]:
    """Numeric columns of unknown meaning. Beside a time they are telemetry, unless they look like dBm."""
    spare = []
    for column in roles.get("unknown", []):
        fields = [
            row[column.index] for row in dialect.rows[1:] if len(row) > column.index and row[column.index].strip("-")
        ]
        values = np.array([parse_number(field, decimal) for field in fields])
        if not fields or np.isfinite(values).mean() > 0.5:
            spare.append((column, bool(fields) and np.nanmedian(values) < -5))
    timed_track = "time" in roles and not any(negative for _, negative in spare)
    return [] if timed_track else [column for column, _ in spare]


def _times(frame: pd.DataFrame, columns: list[Column], decimal: str, options: ReadOptions) -> np.ndarray:
    """From the column that has date and time, or a pair of them, refined by a count of milliseconds if there is one."""
    counters = [c for c in columns if {"ms", "millisecond", "milliseconds"} & set(c.words)]
    stamps = sorted((c for c in columns if c not in counters), key=lambda c: "utc" not in c.words) or counters[:1]
    dates = [c for c in stamps if "date" in c.words and "time" not in c.words]
    clocks = [c for c in stamps if "time" in c.words and "date" not in c.words]
    chosen = [dates[0], clocks[0]] if dates and clocks else stamps[:1]
    times = parse_times([frame[column.index] for column in chosen], decimal, options)
    if counters and chosen != counters[:1]:
        elapsed = numbers(frame[counters[0].index], decimal) / 1000
        lag = (times - elapsed)[np.isfinite(times - elapsed)]
        # Stamps are cut to the second, so the true start is the latest that any row implies.
        if len(lag) and np.ptp(lag) < 2:
            return np.where(np.isnan(elapsed), times, elapsed + lag.max())
    return times


def _decibels(values: np.ndarray, columns: list[Column], skipped: Counter[str], options: ReadOptions) -> np.ndarray:
    units = [column.milliwatts if options.scale != "db" else None for column in columns]
    units = [unit or 1.0 for unit in units] if options.scale == "linear" else units
    for index, unit in enumerate(units):
        if unit is not None:
            skipped["linear power that is not above zero"] += int((values[:, index] <= 0).sum())
            values[:, index] = 10 * np.log10(np.where(values[:, index] > 0, values[:, index], np.nan) * unit)
    some = values[:2000][np.isfinite(values[:2000])]
    if options.scale is None and not any(units) and len(some) and some.min() >= 0 and 0 < np.median(some) < 0.01:
        raise ValueError(
            f"values such as {np.median(some):g} look like linear power. Pass --scale linear, or --scale db."
        )
    wild = np.abs(values) > _PLAUSIBLE_DB
    skipped[f"value beyond ±{_PLAUSIBLE_DB} dB"] += int(wild.sum())
    values[wild] = np.nan
    return values.astype(np.float32)


def _channels(log: Log, cells: pd.Series, column: Column, decimal: str) -> Log:
    """A long table's frequency column."""
    codes, texts = pd.factorize(
        cells.astype("string").str.strip().replace("", pd.NA) if cells.dtype.kind not in "fi" else cells
    )
    values = [parse_number(text, decimal) if isinstance(text, str) else float(text) for text in texts]
    units = [("hz" if str(text).lower().endswith("hz") else column.hertz_unit) for text in texts]
    numbered = bool({"band", "channel"} & set(column.words))
    frequencies = np.array(
        [np.nan if numbered and not unit else hertz(value, unit) for value, unit in zip(values, units)]
    )
    if np.isfinite(frequencies).mean() > 0.5 if len(texts) else False:
        codes = np.where(np.append(np.isfinite(frequencies), False)[codes], codes, -1)
    names = tuple(text if isinstance(text, str) else f"{text:g}" for text in texts)
    return replace(log, channel=codes, frequencies=frequencies, names=names).without(codes < 0, "no frequency")


def _dialect(text: bytes) -> Dialect:
    if not text.strip():
        raise ValueError("it is empty.")
    if (dialect := find_dialect(text, is_header)) is None:
        raise ValueError(
            "it is not a sweep log or a track, and no header in its first lines names a position (lat and lon, or x "
            "and y) or a time and a power. Add such a header."
        )
    return dialect


def read_table(text: bytes, options: ReadOptions) -> Log:
    """Any text that no other reader has taken."""
    dialect, as_track = _dialect(text), options.as_track
    header, skipped = dialect.rows[0], Counter[str]()
    roles = by_role(header)
    geographic = "lat" in roles and "lon" in roles
    axes = [roles[role][0] for role in (("lon", "lat") if geographic else ("x", "y")) if role in roles]
    axes = axes if len(axes) == 2 else []
    numeric = [
        column.index for role, columns in roles.items() if role not in ("time", "other") for column in columns[:60]
    ]
    decimal = decimal_mark((row[i] for row in dialect.rows[1:] for i in numeric if i < len(row)), options)
    powers = [] if as_track else choose_power(roles, options.power, _spare_columns(roles, dialect, decimal))
    long = roles["frequency"][:1] if len(powers) == 1 and "frequency" in roles else []
    clocks = roles.get("time", []) if not (axes and powers) else []
    if not (powers or (axes and clocks)):
        wanted = (
            "time and position columns, so it is no track" if as_track else "column of power. Name one with --power"
        )
        raise ValueError(f"it has no {wanted}.")

    frames, values = [], []
    for frame in blocks(text, dialect, dialect.first + 1, decimal, [c.index for c in clocks], skipped, options):
        ragged = frame.iloc[:, len(header) :].notna().any(axis=1)
        skipped["row with too many fields"] += int(ragged.sum())
        frame = frame[~ragged] if ragged.any() else frame
        values.append(np.stack([numbers(frame[column.index], decimal) for column in axes + powers], 1))
        written = frame[[column.index for column in powers]].notna().to_numpy(bool)
        skipped["power that is not a finite number"] += int((written & np.isnan(values[-1][:, len(axes) :])).sum())
        frames.append(frame[[column.index for column in clocks + long]])
    if not sum(map(len, values)):
        raise ValueError("it has a header but no rows.")
    table, frame = np.concatenate(values), pd.concat(frames, ignore_index=True)

    ignored = (
        [c.name for role in ("power", "unknown") for c in roles.get(role, []) if c not in powers] if powers else []
    )
    log = Log(
        format="long table" if long else "wide table" if powers else "csv track",
        places=table[:, :2] * [1.0 if geographic else axis.metres for axis in axes] if axes else None,
        geographic=geographic,
        times=_times(frame, clocks, decimal, options) if clocks else None,
        power=_decibels(table[:, len(axes) :], powers, skipped, options) if powers else None,
        frequencies=np.array([column.frequency for column in powers]),
        names=tuple(column.name for column in powers),
        unit="dBm" if powers and all(column.in_dbm for column in powers) else "dB",
        skipped=skipped,
        notes=(f"Columns not used: {', '.join(ignored[:20])}.",) if ignored else (),
    )
    log = _channels(log, frame[long[0].index], long[0], decimal) if long else log
    return log if log.times is None else log.without(np.isnan(log.times), "unreadable time")
