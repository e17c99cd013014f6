"""Meshtastic's range test, from the firmware or the app: a row for each packet, with both ends' positions."""

from __future__ import annotations

import re
from dataclasses import replace

from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions

_SNR_NOTE = "It has no RSSI, so the signal-to-noise ratio was used. LoRa's levels off near +10 dB."


def read_meshtastic(text: bytes, options: ReadOptions) -> Log | None:
    header = text[:600].lower()
    if not (b"sender lat" in header and b"rx snr" in header):
        return None
    with_rssi, chosen = re.search(rb"rx rssi", header) is not None, options.power != ()
    log = read_table(text, options if chosen else replace(options, power=("rx rssi" if with_rssi else "rx snr",)))
    if any("sender l" in note.lower() for note in log.notes if note.startswith("Positions")):
        log = replace(log, heights=None)  # they are the receiver's, which stood still
    notes = [note for note in log.notes if not note.startswith("Columns")] + [_SNR_NOTE] * (
        not with_rssi and not chosen
    )
    return replace(log, format="meshtastic", notes=tuple(notes))
