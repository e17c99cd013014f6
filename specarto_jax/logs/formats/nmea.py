"""NMEA 0183 tracks: positions from GGA and RMC, heights from GGA, and the date from RMC or ZDA."""

from __future__ import annotations

import re
from collections import Counter
from datetime import UTC, date, datetime, time
from typing import Any

import numpy as np
import pandas as pd

from specarto_jax.logs.content import HEAD_BYTES
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.times import DAY, past_midnight

_SENTENCE = re.compile(rb"\$[A-Z]{2}(?:GGA|RMC|ZDA),[ -#%-)+-~]*(\*[0-9A-Fa-f]{2})?")
_ANY_SENTENCE = re.compile(rb"\$[GB][A-Z](?:GGA|RMC|GSV|GSA|VTG|GLL|TXT),")


def _fields(sentence: Any) -> tuple[float, ...]:
    """Time of day, midnight of its date, longitude, latitude and height. NaN for what it does not give."""
    clock, day = sentence.timestamp, getattr(sentence, "datestamp", None)
    seconds = (
        3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6
        if isinstance(clock, time)
        else np.nan
    )
    fixed = sentence.sentence_type != "ZDA" and sentence.is_valid and sentence.lat and sentence.lon
    dated = isinstance(day, date) and (fixed or sentence.sentence_type == "ZDA")
    midnight = datetime.combine(day, time(), UTC).timestamp() if dated else np.nan  # type: ignore[arg-type]
    if not fixed:
        return seconds, midnight, np.nan, np.nan, np.nan
    height = getattr(sentence, "altitude", None)
    return seconds, midnight, sentence.longitude, sentence.latitude, height if isinstance(height, float) else np.nan


def read_nmea(data: bytes, options: ReadOptions) -> Log | None:
    if not _ANY_SENTENCE.search(data[:HEAD_BYTES]):
        return None
    import pynmea2

    options.check_rows(data.count(b"$"))
    found, skipped, rows = list(_SENTENCE.finditer(data)), Counter[str](), []
    with_checksums = sum(bool(match[1]) for match in found) > len(found) / 2
    for match in found:
        try:
            rows.append(_fields(pynmea2.parse(match[0].decode(), check=with_checksums)))
        except (ValueError, TypeError, AttributeError):
            skipped["damaged sentence"] += 1
    if not rows:
        raise ValueError("it is NMEA, but holds no whole GGA or RMC sentence. Turn those on in the receiver.")
    table = pd.DataFrame(rows, columns=["seconds", "midnight", "lon", "lat", "height"])
    skipped["no GPS fix"] += int(table.seconds.isna().sum())
    table = table.dropna(subset="seconds")
    # The sentences of one fix follow each other, and have the same time.
    fixes = table.groupby((table.seconds.diff() != 0).cumsum()).first()
    running = past_midnight(fixes.seconds.to_numpy())
    starts = (fixes.midnight - DAY * np.round((running - fixes.seconds) / DAY)).ffill().bfill()
    log = Log(
        "nmea",
        fixes[["lon", "lat"]].to_numpy(),
        heights=fixes.height.to_numpy(),
        times=running + starts.fillna(0).to_numpy(),
        clock="calendar" if starts.notna().any() else "daily",
        skipped=skipped,
    )
    return log.without(fixes.lat.isna().to_numpy(), "no GPS fix")
