"""What each row of a table was heard from: which transmitter, and on which channel."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from specarto_jax.logs import channel_numbers
from specarto_jax.logs.columns import Column, hertz
from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.layout import Layout
from specarto_jax.logs.log import Log

_NO_IDENTITY = ("", "-1", "2147483647", "4294967295", "9223372036854775807", "268435455")  # as modems write it
Codes = Int[np.ndarray, " rows"]


def _distinct(cells: pd.Series, spell: Callable[[str], str] = str.strip) -> tuple[Codes, list[str]]:
    """The number of each cell among the spellings that occur, or −1 for a blank one."""
    codes, texts = pd.factorize(cells)
    spelled = [spell(text if isinstance(text, str) else f"{text:.12g}") or None for text in texts]
    merged, names = pd.factorize(np.array(spelled, object))
    return np.append(merged, -1)[codes], list(names)


def _as_identity(text: str) -> str:
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", text.strip())
    is_address = re.fullmatch(r"[\da-fA-F]{2}([:-][\da-fA-F]{2}){5}", text)
    return "" if text in _NO_IDENTITY else text.lower() if is_address else text


def with_senders(log: Log, frame: pd.DataFrame, layout: Layout) -> Log:
    if not layout.identity:
        return log
    *site, own = (_distinct(frame[column.index], _as_identity) for column in layout.identity)
    sender, names = own
    if site:
        joined = np.array([*site[0][1], ""], object)[site[0][0]] + "/" + np.array([*names, ""], object)[sender]
        sender, names = _distinct(pd.Series(np.where(sender < 0, None, joined)), lambda text: text.lstrip("/"))
    if not names:
        return log
    # A bare number says little without the name of its column.
    labels = pd.Series([layout.identity[-1].name if re.fullmatch(r"[\d/]+", name) else "" for name in names])
    if layout.label is not None:
        given = frame[layout.label.index].groupby(sender).first().dropna().drop(-1, errors="ignore")
        labels[given.index] = given.astype(str).str.strip().to_numpy()
    return replace(log, sender=sender, senders=dict(zip(names, labels)))


def _numbering(column: Column, layout: Layout) -> Callable[[np.ndarray], np.ndarray] | None:
    """What turns the column's numbers into hertz, if they are those of a known system."""
    name, neighbours = column.squashed, [*layout.identity, *filter(None, [layout.label])]
    if "arfcn" in name:
        by_name = {"earfcn": channel_numbers.lte, "nrarfcn": channel_numbers.new_radio, "uarfcn": channel_numbers.umts}
        guess = channel_numbers.lte_or_new_radio if layout.powers[0].has("rsrp") else None
        return next((numbering for key, numbering in by_name.items() if key in name), guess)
    of_wifi = column.has("wifi") or any("ssid" in each.squashed for each in neighbours)
    return channel_numbers.wifi if column.has("channel") and of_wifi and not column.hertz_unit else None


def _frequencies(texts: list[str], column: Column, layout: Layout, decimal: str) -> np.ndarray:
    values = np.array([parse_number(text, decimal) for text in texts])
    if (numbering := _numbering(column, layout)) is not None:
        return numbering(values)
    units = ["hz" if text.lower().endswith("hz") else column.hertz_unit for text in texts]
    numbered = column.has("band", "channel") or "arfcn" in column.squashed
    return np.array([np.nan if numbered and not unit else hertz(value, unit) for value, unit in zip(values, units)])


def with_channels(log: Log, frame: pd.DataFrame, layout: Layout, decimal: str) -> Log:
    """A long table's frequency column."""
    if (column := layout.channel) is None:
        return log
    cells = frame[column.index]
    codes, texts = _distinct(cells)
    frequencies = _frequencies(texts, column, layout, "." if cells.dtype.kind in "fiu" else decimal)
    if np.isfinite(frequencies).sum() > len(texts) / 2 or (log.sender is not None and np.isfinite(frequencies).any()):
        codes = np.where(np.append(np.isfinite(frequencies), False)[codes], codes, -1)
    if log.sender is None and "arfcn" not in column.squashed:
        log = replace(log, channel=codes, frequencies=frequencies, names=tuple(texts))
        return log.without(codes < 0, "no frequency")
    # A phone or a scanner leaves the channel out now and then. It is the one that this transmitter had just before.
    known = pd.Series(np.where(codes < 0, np.nan, codes)).groupby(0 * codes if log.sender is None else log.sender)
    codes = known.ffill().fillna(known.bfill()).fillna(len(texts)).to_numpy(int)
    return replace(log, channel=codes, frequencies=np.append(frequencies, np.nan), names=(*texts, log.names[0]))
