"""A layer for each transmitter that a log tells apart, or one for whichever serves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from specarto_jax.logs.bands import Band, same_spot
from specarto_jax.logs.log import Log

MOST_LAYERS = 12
_LEAST_PLACES = 5  # at which a transmitter must be heard to be mapped, if any is
_SAME_CARRIER = 0.035  # relative step in frequency within which a transmitter is only hopping
_SERVING = "serving signal"
Layers = Int[np.ndarray, "rows columns"]  # of each value, or −1


def name_several(logs: Sequence[Log]) -> bool:
    heard = {
        name
        for log in logs
        if log.sender is not None
        for name in np.array(list(log.senders), object)[np.unique(log.sender[log.sender >= 0])]
    }
    return len(heard) > 1


def _channels(log: Log) -> Int[np.ndarray, "rows columns"]:
    shape = np.asarray(log.power).shape
    return np.broadcast_to(np.arange(shape[1]) if log.channel is None else log.channel[:, None], shape)


def _within(log: Log, ranges: Sequence[Band]) -> Log:
    """Without the values outside ``ranges``, if there are any."""
    if not ranges:
        return log
    wanted = np.any([(log.frequencies >= band.low_hz) & (log.frequencies <= band.high_hz) for band in ranges], 0)
    log = replace(log, power=np.where(wanted[_channels(log)], log.power, np.nan))  # type: ignore[arg-type]
    return log.without(np.isnan(np.asarray(log.power)).all(1), "outside the chosen bands")


def _values(log: Log, number: int) -> pd.DataFrame:
    """A row for each value of a log."""
    heard: Bool[np.ndarray, "rows columns"] = ~np.isnan(np.asarray(log.power))
    rows, channels, is_wide = np.nonzero(heard)[0], _channels(log)[heard], heard.shape[1] > 1
    return pd.DataFrame(
        {
            "log": number,
            "entry": np.flatnonzero(heard),
            "sender": np.array(list(log.senders), object)[np.asarray(log.sender)[rows]],
            "column": np.array(log.names, object)[channels] if is_wide else "",
            "hertz": log.frequencies[channels],
            "spot": same_spot(log)[rows] + number / 1000,
            "power": np.asarray(log.power)[heard],
        }
    )


def _carriers(hertz: np.ndarray) -> Int[np.ndarray, " values"]:
    """The number of each frequency's carrier. NaN has one of its own."""
    distinct, index = np.unique(hertz, return_inverse=True)
    return np.cumsum(~(np.diff(np.log(distinct), prepend=0) <= _SAME_CARRIER))[index]


def _band(sender: str, label: str, column: str, low: float, high: float) -> Band:
    parts = f"{label} {sender}".strip(), column if np.isnan(low) else Band.spanning(low, high).name
    return Band(", ".join(filter(None, parts)), low, high)


def by_transmitter(
    logs: Sequence[Log], ranges: Sequence[Band], most: int
) -> tuple[list[Band], list[tuple[Log, Layers]]]:
    """The ``most`` strongest transmitters, and each log with the layer of each of its values."""
    if any(log.sender is None for log in logs):
        raise ValueError("Some files name their transmitters and others do not. Map them apart, or pass --serving.")
    logs = [_within(log.without(np.asarray(log.sender) < 0, "no transmitter named"), ranges) for log in logs]
    values = pd.concat([_values(log, number) for number, log in enumerate(logs)], ignore_index=True)
    if not len(values):
        raise ValueError("No transmitter lies in --band. See what was sensed with `specarto inspect`.")
    groups = values.assign(carrier=_carriers(values.hertz.to_numpy())).groupby(["sender", "column", "carrier"])
    heard = groups.agg(peak=("power", "max"), spots=("spot", "nunique"), low=("hertz", "min"), high=("hertz", "max"))
    heard = heard.reset_index()
    enough = heard[heard.spots >= min(_LEAST_PLACES, heard.spots.max())]
    kept = enough.sort_values("peak", ascending=False, kind="stable")[:most]
    layer = pd.Series(np.arange(len(kept)), kept.index).reindex(heard.index, fill_value=-1).to_numpy()[groups.ngroup()]

    labels = {name: label for log in logs for name, label in log.senders.items()}
    bands = [_band(each.sender, labels[each.sender], each.column, each.low, each.high) for each in kept.itertuples()]
    note = f"Each of {len(kept)} transmitters has a layer, strongest first."
    if len(kept) < len(heard):
        note = (
            f"Of {len(heard):,} transmitters, the {len(kept)} strongest heard at {kept.spots.min()} places or "
            "more have a layer each. --bands N maps more, and --where COLUMN=VALUE chooses."
        )
    layered = []
    for number, log in enumerate(logs):
        layers, own = np.full(np.asarray(log.power).shape, -1), values.log.to_numpy() == number
        layers.flat[values.entry.to_numpy()[own]] = layer[own]
        mapped = layers.max(1, initial=-1) >= 0
        log = log.without(~mapped, "weak or seldom heard transmitter").noted(f"{note} --serving makes one map of all.")
        layered.append((log, layers[mapped]))
    return bands, layered


def serving(log: Log, ranges: Sequence[Band]) -> Log:
    """One channel: of all that was heard at a place and moment, the strongest."""
    log = _within(log, ranges)
    power = np.fmax.reduce(np.asarray(log.power), axis=1)
    moment = 0 * power if log.times is None else np.nan_to_num(log.times)
    strongest = pd.Series(power).groupby([same_spot(log), moment]).transform("max").to_numpy()
    alone = {"channel": None, "sender": None, "lags": None, "frequencies": np.array([np.nan]), "names": (_SERVING,)}
    return replace(log, power=power[:, None], **alone).without(power < strongest, "not the strongest at its place")  # type: ignore[arg-type]
