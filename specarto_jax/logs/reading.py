"""``read``: any mix of tables, sweep logs and tracks, as one set of readings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.bands import Band, choose_bands, in_bands
from specarto_jax.logs.formats import parse
from specarto_jax.logs.log import Log, ReadOptions, describe_skipped
from specarto_jax.logs.positions import place_on_track, with_sound_positions
from specarto_jax.logs.times import parse_offset

File = str | PathLike[str]


@dataclass(frozen=True)
class Readings:
    """Power in dB by place and band, NaN where a band was not sensed."""

    places: Float[np.ndarray, "readings 2"]  # longitude and latitude if ``geographic``, else x and y in metres
    values: Float[np.ndarray, "readings bands"]
    bands: tuple[Band, ...]
    geographic: bool
    unit: str  # "dBm" if every file says so, else "dB"
    skipped: dict[str, int]  # count by reason
    notes: tuple[str, ...] = ()


@contextmanager
def naming(path: File) -> Iterator[None]:
    """Put the file's name in front of a complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_log(path: File, options: ReadOptions | None = None) -> Log:
    """One file, less the rows that cannot be used."""
    with naming(path):
        log = with_sound_positions(parse(Path(path), options or ReadOptions()))
        if log.power is not None:
            log = log.without(np.isnan(log.power).all(1), "no power")
        if not len(log):
            raise ValueError(f"nothing in it can be used. Skipped: {describe_skipped(log.skipped)}.")
        return log


def read(
    *files: File,
    track: File | Sequence[File] | None = None,
    time_offset: float | str = 0.0,
    max_gap: float | None = None,
    bands: int | Sequence[str] | None = None,
    **options: Any,
) -> Readings:
    """Read tables and sweep logs as ``specarto map`` does.

    Args:
        files: tables and sweep logs, gzipped or not. A track among them counts as ``track``.
        track: GPX, MAVLink or CSV tracks, on which readings without a position are placed by time.
        time_offset: added to the logs' times to make them the track's: seconds, or text such as ``"-2h"``.
        max_gap: seconds between track points across which nothing is placed.
        bands: how many to merge the frequencies into, or their ranges, such as ``["2400M:2420M"]``.
        **options: ``power``, ``scale``, ``decimal``, ``date_order``, ``encoding``, ``max_mb``, ``max_rows``.

    Raises:
        ValueError: naming the file, the cause and the option that settles it.
    """
    power = options.pop("power", None) or ()
    settings = ReadOptions(power=(power,) if isinstance(power, str) else tuple(power), **options)
    offset, track_files = parse_offset(time_offset), [track] if isinstance(track, str | PathLike) else list(track or [])
    found = [(path, read_log(path, settings)) for path in files]
    routes = [log for _, log in found if log.power is None]
    for path in track_files:
        routes.append(read_log(path, replace(settings, as_track=True)))
        if routes[-1].places is None:
            raise ValueError(
                f"{path} holds no positions, so it is no track. Give a GPX, .tlog or CSV track to --track."
            )
    logs = []
    for path, log in found:
        if log.power is None:
            continue
        with naming(path):
            if log.places is None and not routes:
                raise ValueError("it has times but no positions. Give the flight's track with --track.")
            logs.append(place_on_track(log, routes, offset, max_gap) if log.places is None else log)
    if not logs:
        raise ValueError(
            "None of the files holds power readings. Give a table or a sweep log, or name a column with --power."
        )
    if len({log.geographic for log in logs}) > 1:
        raise ValueError("Some files give degrees and others metres, so they cannot share a map. Map them apart.")

    chosen, assignments = choose_bands(logs, [bands] if isinstance(bands, str) else bands)
    for index, (log, assignment) in enumerate(zip(logs, assignments)):
        if log.channel is not None:
            logs[index] = log.without(assignment[log.channel] < 0, "outside the chosen bands")
    parts = [in_bands(log, assignment, len(chosen)) for log, assignment in zip(logs, assignments)]
    places, values = parts[0] if len(parts) == 1 else (np.concatenate(each) for each in zip(*parts))
    everything = Log("", places, power=values, skipped=sum((log.skipped for log in logs), Counter[str]()))
    everything = everything.without(np.isnan(values).all(1), "outside the chosen bands")
    skipped = everything.skipped + sum(
        (Counter({f"track: {k}": n for k, n in r.skipped.items()}) for r in routes), Counter[str]()
    )
    notes = tuple(dict.fromkeys(note for log in logs for note in log.notes))
    unit = "dBm" if all(log.unit == "dBm" for log in logs) else "dB"
    return Readings(
        np.asarray(everything.places),
        np.asarray(everything.power),
        tuple(chosen),
        logs[0].geographic,
        unit,
        dict(skipped),
        notes,
    )
