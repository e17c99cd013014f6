"""``read``: any mix of tables, sweep logs and tracks, as one set of readings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from specarto_jax.logs import transmitters
from specarto_jax.logs.bands import Band, Choice, choose_bands, default_bands, in_bands, merge_rows
from specarto_jax.logs.formats import parse
from specarto_jax.logs.levels import CLIMBING, Levels, climbing, find_levels
from specarto_jax.logs.log import Log, ReadOptions, describe_skipped, joined_rows
from specarto_jax.logs.placing import join_tracks, place_on_track
from specarto_jax.logs.positions import with_sound_positions
from specarto_jax.logs.readings import Readings
from specarto_jax.logs.relief import relief_of
from specarto_jax.logs.take_off import above_take_off, airborne, on_one_datum
from specarto_jax.logs.times import parse_offset
from specarto_jax.logs.values import with_sound_values
from specarto_jax.storage.files import File

_UNEVEN_M = 15.0  # range of heights from which on it is said that a map follows them
_USUAL_HEIGHTS = (0.02, 0.98)  # quantiles that bound that range, so that a stray fix does not


@contextmanager
def naming(path: File) -> Iterator[None]:
    """Put the file's name in front of a complaint about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_options(**options: Any) -> ReadOptions:
    """From the keywords of ``read``, where one column or condition need not be in a list."""
    for name in ("power", "where"):
        given = options.get(name) or ()
        options[name] = (given,) if isinstance(given, str) else tuple(given)
    return ReadOptions(**options)


def read_log(path: File, options: ReadOptions | None = None) -> Log:
    """One file, less the rows that cannot be used."""
    options = options or ReadOptions()
    with naming(path):
        log = with_sound_positions(parse(Path(path), options), options)
        log = above_take_off(replace(log, heights=None) if (options.height_column or "").lower() == "none" else log)
        log = log if log.power is None else with_sound_values(airborne(log), options)
        if not len(log):
            raise ValueError(f"nothing in it can be used ({log.format}). Skipped: {describe_skipped(log.skipped)}.")
        return log


def _read_track(path: File, options: ReadOptions) -> Log:
    if (track := read_log(path, replace(options, power=None))).places is None:
        raise ValueError(
            f"{path} holds no positions ({track.format}), so it is no track. Give the flight's to --track."
        )
    return track


def _in_bands(logs: list[Log], bands: Choice, serving: bool) -> tuple[list[Band], list[Log], bool]:
    """The bands, each log with a column for each, and whether they are transmitters."""
    counted, given = bands is None or isinstance(bands, int), default_bands(bands)
    ranges = [] if counted else given
    if serving:
        logs, bands = [transmitters.serving(log, ranges) for log in logs], None
    if transmitters.name_several(logs):
        most = bands if isinstance(bands, int) else transmitters.MOST_LAYERS
        chosen, layered = transmitters.by_transmitter(logs, ranges, most)
        return chosen, [merge_rows(log, layers, len(chosen)) for log, layers in layered], True
    chosen, assignments = choose_bands(logs, bands)
    return chosen, [in_bands(log, assignment, len(chosen)) for log, assignment in zip(logs, assignments)], False


def _joined(logs: list[Log]) -> Log:
    """One log of all, whose ``channel`` is the number of each row's file."""
    return Log(
        "",
        **joined_rows(logs, "places", "heights", "times", "power"),
        geographic=logs[0].geographic,
        take_off_m=next((log.take_off_m for log in logs if log.take_off_m is not None), None),
        channel=np.repeat(np.arange(len(logs), dtype=np.int32), [len(log) for log in logs]),
        unit="dBm" if all(log.unit == "dBm" for log in logs) else "dB",
        skipped=sum((log.skipped for log in logs), Counter[str]()),
        aside=tuple(aside for log in logs for aside in log.aside),
        notes=tuple(dict.fromkeys(note for log in logs for note in log.notes)),
    )


def _levels_of(log: Log) -> Levels | None:
    """Find the levels among the rows that have a height."""
    if log.heights is None:
        return None
    unknown = np.isnan(log.heights)
    return find_levels(log.rows(~unknown) if unknown.any() else log)


def _levelled(log: Log, levels: Levels | None) -> tuple[Log, tuple[float, ...]]:
    """The heights flown. If they follow the ground they are dropped, and so is any climb."""
    if log.heights is None or levels is None:
        return replace(log, heights=None), ()
    unknown = np.isnan(log.heights)
    if levels.shape == "solid":
        return log.without(unknown, "no height, among flights at several", shown=True), levels.heights_m
    if unknown.any():
        log = log.noted(f"A file has no heights, and was taken to be at {levels.heights_m[0]:g} m like the others.")
    if levels.shape == "level":
        return replace(log, heights=np.where(unknown, levels.heights_m[0], np.asarray(log.heights))), levels.heights_m
    log = log.without(climbing(log), CLIMBING, shown=True)
    low, high = np.nanquantile(np.asarray(log.heights), _USUAL_HEIGHTS)
    if high - low > _UNEVEN_M:
        log = log.noted(f"Heights run from {low:,.0f} to {high:,.0f} m as ground does, so they count as one level.")
    return replace(log, heights=None), levels.heights_m


def read(
    *files: File,
    track: File | Sequence[File] | None = None,
    time_offset: float | str = 0.0,
    max_gap: float | None = None,
    bands: Choice = None,
    serving: bool = False,
    **options: Any,
) -> Readings:
    """Read tables and sweep logs as ``specarto map`` does.

    Args:
        files: tables and sweep logs, gzipped or not. A track among them counts as ``track``.
        track: the tracks on which readings without a position are placed by time.
        time_offset: added to the logs' times to make them the track's: seconds, or text such as ``"-2h"``.
        max_gap: seconds between track points across which nothing is placed.
        bands: how many to merge the frequencies into, or their ranges, such as ``["2400M:2420M"]``. In a log that
            names its transmitters, how many of them get a layer, or the ranges that they must lie in.
        serving: make one layer, of the strongest signal at each place, whichever transmitter it is from.
        **options: ``power``, ``where``, ``valid_range``, ``scale``, ``positions``, ``height_column``,
            ``identity_column``, ``integration``, ``decimal``, ``date_order``, ``encoding``, ``max_mb``, ``max_rows``.

    Returns:
        The readings in dB, with a count of the rows that were skipped and notes on what was assumed.

    Raises:
        ValueError: naming the file, the cause and the option that settles it.
    """
    settings, offset = read_options(**options), parse_offset(time_offset)
    found = [(path, read_log(path, settings)) for path in files]
    tracks = [log for _, log in found if log.power is None]
    tracks += [_read_track(path, settings) for path in ([track] if isinstance(track, str | PathLike) else track or [])]
    if not (found := [(path, log) for path, log in found if log.power is not None]):
        raise ValueError(
            "None of the files holds power readings. Give a table or a sweep log, or name a column with --power."
        )
    chosen, logs, layered = _in_bands([log for _, log in found], [bands] if isinstance(bands, str) else bands, serving)

    flown = cache(lambda: join_tracks(on_one_datum(tracks)))
    for index, ((path, _), log) in enumerate(zip(found, logs)):
        if log.places is None and len(log):
            with naming(path):
                if not tracks:
                    raise ValueError(
                        f"it has times but no positions ({log.format}). Give the flight's track with --track."
                    )
                logs[index] = airborne(place_on_track(log, flown(), offset, max_gap))
        elif log.places is None:
            logs[index] = replace(log, places=np.zeros((0, 2)), geographic=logs[0].geographic)
    if len({log.geographic for log in logs if len(log)}) > 1:
        raise ValueError("Some files give degrees and others metres, so they cannot share a map. Map them apart.")
    whole = _joined(on_one_datum(logs))
    whole = airborne(whole) if len(logs) > 1 else whole
    levels = _levels_of(whole)
    relief = relief_of(whole, levels)
    whole, levels_m = _levelled(whole, levels)
    of_tracks = sum((each.skipped for each in tracks), Counter[str]())
    skipped = dict(+whole.skipped) | {f"track: {why}": count for why, count in of_tracks.items()}
    if not len(whole):
        raise ValueError(f"No reading is left. Skipped: {describe_skipped(skipped)}.")
    return Readings(
        np.asarray(whole.places),
        np.asarray(whole.power),
        tuple(chosen),
        whole.geographic,
        whole.unit,
        skipped,
        whole.notes,
        heights=whole.heights,
        levels_m=levels_m,
        above_ground=whole.take_off_m is not None,
        times=whole.times,
        logs=whole.channel,
        by_transmitter=layered,
        aside=whole.aside,
        relief=relief,
    )
