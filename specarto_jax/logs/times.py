"""Dates and times, however they are spelled, as seconds since 1970."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.log import ReadOptions

_YEAR_FIRST = r"^(\d{4})[./](\d{1,2})[./](\d{1,2})"
_YEAR_LAST = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
_SPREADSHEET_EPOCH_DAYS = 25569


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Spreadsheet days, or seconds to nanoseconds since 1970, told apart by size."""
    typical = np.nanmedian(values)
    if 30_000 < typical < 80_000:
        return np.round((values - _SPREADSHEET_EPOCH_DAYS) * 86400, 3)
    return values / 1000 ** max(np.floor(np.log10(max(typical, 1) / 1e8) / 3), 0)


def _day_first(texts: pd.Series, options: ReadOptions) -> bool:
    if options.date_order:
        return options.date_order == "dmy"
    parts = texts.str.extract(_YEAR_LAST).dropna().astype(int)
    dotted = texts.str.match(r"\d{1,2}\.\d{1,2}\.").any()  # no country writes the month first with dots
    if (parts[0] > 12).any() or (parts[0] == parts[1]).all() or dotted:
        return True
    if (parts[1] > 12).any():
        return False
    raise ValueError(
        f"the date in {texts[parts.index[0]]!r} may have the day or the month first. Pass --date-order dmy or mdy."
    )


def _from_texts(texts: pd.Series, options: ReadOptions) -> np.ndarray:
    def parsed(texts: pd.Series, form: str) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            moments = pd.to_datetime(texts, format=form, utc=True, errors="coerce")
        return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float, copy=True)

    seconds = parsed(texts.where(texts.str.match(r"\d{4}-?\d\d")), "ISO8601")
    if (left := np.isnan(seconds)).any():
        rest = texts[left].str.upper().str.replace(_YEAR_FIRST, r"\1-\2-\3", regex=True).str.replace("_", " ")
        if rest.str.match(_YEAR_LAST).any():
            rest = rest.str.replace(_YEAR_LAST, r"\3-\2-\1" if _day_first(rest, options) else r"\3-\1-\2", regex=True)
            rest = rest.str.replace(r"^(\d\d-\d+-\d+)", r"20\1", regex=True)
        rest = rest.str.replace(r"[ T](\d\d?)[.-](\d\d)[.-](\d\d)", r" \1:\2:\3", regex=True).str.replace(
            r"(:\d\d),(\d)", r"\1.\2", regex=True
        )
        # Without a date, pandas would fill in today's.
        seconds[left] = parsed(rest.where(rest.str.contains(r"\d{4}|[A-Z]{3}")), "mixed")
    return seconds


def parse_times(columns: list[pd.Series], decimal: str, options: ReadOptions) -> Float[np.ndarray, " rows"]:
    """One column of stamps, or one of dates and one of times of day. A stamp with a zone is turned to UTC."""
    texts = [column.astype("string").fillna("").str.strip(" '\"=").reset_index(drop=True) for column in columns]
    if len(texts) == 2:
        dates = texts[0].str.replace(r"[ T]00:00(:00)?Z?$", "", regex=True)
        if (days := pd.to_numeric(dates, errors="coerce")).between(30_000, 80_000).any():
            dates = (
                pd.to_datetime(days - _SPREADSHEET_EPOCH_DAYS, unit="D")
                .dt.strftime("%Y-%m-%d")
                .astype("string")
                .fillna("")
            )
        texts = [(dates + " " + texts[1]).where((dates != "") & (texts[1] != ""), "")]
    codes, unique = pd.factorize(texts[0])
    spelled = pd.Series(unique, dtype="string")
    if spelled[:50].str.fullmatch(r"[\d' ]+([.,]\d+)?([eE]\+?\d+)?").mean() > 0.5:
        return _from_numbers(np.array([parse_number(text, decimal) for text in spelled]))[codes]
    return _from_texts(spelled, options)[codes]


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
