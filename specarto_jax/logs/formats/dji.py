"""The subtitles that a DJI drone writes beside a video. They are stamped in local time, if at all."""

from __future__ import annotations

import re
from datetime import UTC, datetime

import numpy as np

from specarto_jax.logs.log import Log, ReadOptions

_NUMBER = r"(-?\d+(?:\.\d+)?)"
_SHOWN_FROM = re.compile(r"^(\d+):(\d\d):(\d\d)[,.](\d+) *-->", re.MULTILINE)
_STAMP = re.compile(r"(\d{4})[.-](\d\d?)[.-](\d\d?) (\d\d?):(\d\d):(\d\d)(?:[,.](\d{3}))?")
_LABELLED = re.compile(rf"\[latitude *: *{_NUMBER}\] *\[longt?itude *: *{_NUMBER}\]")
# Longitude comes first, unless the third number is a height, as on a Matrice.
_BRACKETED = re.compile(rf"(?:GPS|RTK) ?\({_NUMBER}, *{_NUMBER}, *-?[\d.]+(M?)\)")
_ABOVE_HOME = re.compile(rf"(?:rel_alt *: *|BAROMETER: ?|Hb:|\bH ){_NUMBER}(?=[\sMm,\]])")
_ALTITUDE = re.compile(rf"\[altitude *: *{_NUMBER}\]")


def _place(caption: str) -> tuple[float, float]:
    if labelled := _LABELLED.search(caption):
        return float(labelled[2]), float(labelled[1])
    if bracketed := _BRACKETED.search(caption):
        first, second = float(bracketed[1]), float(bracketed[2])
        return (second, first) if bracketed[3] else (first, second)
    return np.nan, np.nan


def _moment(caption: str) -> float:
    if not (stamp := _STAMP.search(caption)):
        return np.nan
    try:
        year, month, day, hour, minute, second, milliseconds = map(int, stamp.groups("0"))
        return datetime(year, month, day, hour, minute, second, 1000 * milliseconds, UTC).timestamp()
    except ValueError:
        return np.nan


def _shown_from(caption: str) -> float:
    shown = _SHOWN_FROM.search(caption)
    return 3600 * int(shown[1]) + 60 * int(shown[2]) + float(f"{shown[3]}.{shown[4]}") if shown else np.nan


def read_subtitles(text: bytes, options: ReadOptions) -> Log | None:
    head = text[:2000].decode(errors="ignore")
    if not re.match(r"\s*\d+ *\n", head) or not (_SHOWN_FROM.search(head) or _LABELLED.search(head)):
        return None
    options.check_rows(text.count(b"\n\n"))
    captions = [caption for caption in re.split(r"(?<=\n) *\n", text.decode()) if caption.strip()]
    if np.isnan(places := np.array([_place(caption) for caption in captions])).all():
        raise ValueError("it holds subtitles, but none has a position. Export the flight record as CSV instead.")
    dated, above_home = _STAMP.search(head) is not None, _ABOVE_HOME.search(head) is not None
    times = np.array([(_moment if dated else _shown_from)(caption) for caption in captions])
    found = map((_ABOVE_HOME if above_home else _ALTITUDE).search, captions)
    heights = np.array([float(match[1]) if match else np.nan for match in found])
    log = Log(
        "dji srt",
        places,
        heights=heights,
        take_off_m=0.0 if above_home else None,
        times=times,
        clock="calendar" if dated else "running",
    )
    return log.without(np.isnan(times), "unreadable time")
