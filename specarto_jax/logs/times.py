"""Dates and times, however they are spelled, as seconds."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.log import Clock, ReadOptions
from specarto_jax.logs.sampling import strided

_YEAR_FIRST = r"^(\d{4})[./](\d{1,2})[./](\d{1,2})"
_YEAR_LAST = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
_TIME_OF_DAY = r"^(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AaPp])?[Mm]?Z?$"
_SPREADSHEET_EPOCH_DAYS = 25569
DAY = 86400
_PLAUSIBLE_DATES = (7.9e8, 4.1e9)  # 1995 to 2099
_LONGEST_INTERVAL_S, _FEW_STAMPS = 5000, 5  # a longer usual one shows a wrong unit, unless there are only so few
_SHORTEST_INTERVAL = 20  # of a running clock's ticks between rows, from which on a tick is a thousand times shorter
_SPREADSHEET_DAYS, _SPREADSHEET_STEP = (30_000, 80_000), 0.005  # 1982 to 2119; days between rows, about 7 minutes
_SAMPLE, _NEIGHBOURS, _SPELLINGS = 2000, 500, 50  # rows that show a clock's size, its interval, and how it is spelled
Seconds = Float[np.ndarray, " rows"]


class AmbiguousDate(ValueError):
    """Only its day and month are in doubt, so the times within a day can still be had."""


def stamp(seconds: float, clock: Clock = "calendar") -> str:
    if clock == "running":
        return f"{seconds:.1f} s"
    moment = str(np.datetime64(int(seconds), "s")).replace("T", " ")
    return moment if clock == "calendar" else moment[-8:]


def past_midnight(seconds: Seconds) -> Seconds:
    """Times of day that go on rising into the next day."""
    seconds, known = seconds.copy(), np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds


def _from_numbers(values: np.ndarray, tick_s: float | None) -> tuple[Seconds, Clock]:
    """Spreadsheet days, seconds to nanoseconds since 1970, or a running clock: told apart by size and by interval."""
    some = strided(values, _SAMPLE)
    if not len(some := some[np.isfinite(some)]):
        return values, "running"
    start = int(np.argmin(np.abs(np.nan_to_num(values - np.median(some), nan=np.inf))))
    steps = np.diff(np.unique(values[max(start - _NEIGHBOURS, 0) : start + _NEIGHBOURS]))
    typical, step = np.median(some), float(np.nanmedian(steps)) if np.isfinite(steps).any() else 0.0
    if _SPREADSHEET_DAYS[0] < typical < _SPREADSHEET_DAYS[1] and step < _SPREADSHEET_STEP and tick_s is None:
        return np.round((values - _SPREADSHEET_EPOCH_DAYS) * DAY, 3), "calendar"
    for per_second in (1, 1e3, 1e6, 1e9):
        often = step / per_second < _LONGEST_INTERVAL_S or len(steps) < _FEW_STAMPS
        if _PLAUSIBLE_DATES[0] < typical / per_second < _PLAUSIBLE_DATES[1] and often:
            return np.where(values / per_second > _PLAUSIBLE_DATES[0], values / per_second, np.nan), "calendar"
    finer = np.clip(np.floor(np.log10(max(step, 1) / _SHORTEST_INTERVAL) / 3) + 1, 0, 3)
    return values * (tick_s or 1e-3**finer), "running"


def _from_time_of_day(texts: pd.Series) -> Seconds:
    parts = texts.str.extract(_TIME_OF_DAY)
    hours, minutes, seconds = (parts[index].str.replace(",", ".").astype(float).to_numpy() for index in range(3))
    half = parts[3].str.lower().fillna("").to_numpy(str)
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "p"))
    return 3600 * hours + 60 * minutes + np.nan_to_num(seconds)


def _parsed(texts: pd.Series, form: str) -> Seconds:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(texts, format=form, utc=True, errors="coerce", cache=False)
    return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float, copy=True)


def _day_first(texts: pd.Series, options: ReadOptions) -> bool:
    if options.date_order:
        return options.date_order == "dmy"
    parts = texts.str.extract(_YEAR_LAST).dropna().astype(int)
    dotted = texts.str.match(r"\d{1,2}\.\d{1,2}\.").any()  # no country writes the month first with dots
    if (parts[0] > 12).any() or (parts[0] == parts[1]).all() or dotted:
        return True
    if (parts[1] > 12).any():
        return False
    raise AmbiguousDate(
        f"the date in {texts[parts.index[0]]!r} may have the day or the month first. Pass --date-order dmy or mdy."
    )


def _from_texts(texts: pd.Series, options: ReadOptions) -> np.ndarray:
    seconds = _parsed(texts.where(texts.str.match(r"\d{4}-?\d\d")), "ISO8601")
    if (left := np.isnan(seconds)).any():
        rest = texts[left].str.upper().str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True).str.replace("_", " ")
        if rest.str.match(_YEAR_LAST).any():
            rest = rest.str.replace(_YEAR_LAST, r"\3-\2-\1" if _day_first(rest, options) else r"\3-\1-\2", regex=True)
            rest = rest.str.replace(r"^(\d\d-\d+-\d+)", r"20\1", regex=True)
        rest = rest.str.replace(r"[ T](\d\d?)[.-](\d\d)[.-](\d\d)", r" \1:\2:\3", regex=True)
        rest = rest.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        # Without a date, pandas would fill in today's.
        seconds[left] = _parsed(rest.where(rest.str.contains(r"\d{4}|[A-Z]{3}")), "mixed")
    return seconds


def _from_usual_spelling(columns: list[pd.Series]) -> Seconds | None:
    """A short cut if every stamp is in ISO 8601."""
    if not len(columns[0]) or not re.match(r"\d{4}-\d\d-\d\d", str(columns[0].iloc[0])):
        return None
    if len(columns) == 1:
        seconds = _parsed(columns[0].astype(object), "ISO8601")
    elif not re.fullmatch(r"\s*\d\d:\d\d:\d\d", str(columns[1].iloc[0])):
        return None
    else:
        joined = [f"{date} {clock}" for date, clock in zip(*(column.tolist() for column in columns))]
        seconds = _parsed(pd.Series(joined, dtype=object), "%Y-%m-%d %H:%M:%S")
    return seconds if np.isfinite(seconds).all() else None


def parse_times(
    columns: list[pd.Series], decimal: str, options: ReadOptions, tick_s: float | None = None
) -> tuple[Seconds, Clock]:
    """One column of stamps, or one of dates and one of times of day. A stamp with a zone is turned to UTC.

    ``tick_s`` is the unit of a running clock, if a header names it.
    """
    if len(columns) == 1 and len(columns[0]) and columns[0].dtype.kind in "fiu":
        return _from_numbers(columns[0].to_numpy(float), tick_s)
    if (seconds := _from_usual_spelling(columns)) is not None:
        return seconds, "calendar"
    texts = [column.astype("string").fillna("").str.strip(" '\"=").reset_index(drop=True) for column in columns]
    if len(texts) == 2:
        dates = texts[0].str.replace(r"[ T]00:00(:00)?Z?$", "", regex=True)
        if (days := pd.to_numeric(dates, errors="coerce")).between(*_SPREADSHEET_DAYS).any():
            midnights = pd.to_datetime(days - _SPREADSHEET_EPOCH_DAYS, unit="D")
            dates = midnights.dt.strftime("%Y-%m-%d").astype("string").fillna("")
        texts = [(dates + " " + texts[1]).where((dates != "") & (texts[1] != ""), "")]
    codes, unique = pd.factorize(texts[0])
    spelled = pd.Series(unique, dtype="string")
    if spelled[:_SPELLINGS].str.fullmatch(r"[\d' ]+([.,]\d+)?([eE]\+?\d+)?").mean() > 0.5:
        return _from_numbers(np.array([parse_number(text, decimal) for text in spelled])[codes], tick_s)
    if spelled[:_SPELLINGS].str.match(_TIME_OF_DAY).mean() > 0.5:
        return past_midnight(_from_time_of_day(spelled)[codes]), "daily"
    return _from_texts(spelled, options)[codes], "calendar"


def parse_offset(offset: str | float) -> float:
    """Seconds, from a number of them, from ``-2h``, ``90m`` or ``30s``, or from ``-02:00``."""
    if isinstance(offset, int | float) and np.isfinite(offset):
        return float(offset)
    text = str(offset).strip().lower()
    if clock := re.fullmatch(r"([+-]?)(\d+):(\d\d)(?::(\d\d))?", text):
        return (-1 if clock[1] == "-" else 1) * (3600 * int(clock[2]) + 60 * int(clock[3]) + int(clock[4] or 0))
    if amount := re.fullmatch(r"([+-]?\d+(?:\.\d*)?)\s*([hms]?)", text):
        return float(amount[1]) * {"h": 3600, "m": 60}.get(amount[2], 1)
    raise ValueError(f"--time-offset {offset!r} is not seconds, hours such as -2h, or a clock offset such as -02:00.")
