"""Meshtastic's range test, from the firmware or the app: a row for each packet, with both ends' positions."""

from __future__ import annotations

from dataclasses import replace

from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions

_SNR_NOTE = "It has no RSSI, so the signal-to-noise ratio was used. LoRa's levels off near +10 dB."


def read_meshtastic(text: bytes, options: ReadOptions) -> Log | None:
    header = text[:600].lower()
    if not (b"sender lat" in header and b"rx snr" in header):
        return None
    level = "rx rssi" if b"rx rssi" in header else "rx snr"
    log = read_table(text, options if options.power != () else replace(options, power=(level,)), "meshtastic")
    if log.position_name.lower().startswith("sender"):
        log = replace(log, heights=None)  # they are the receiver's, which stood still
    return log.noted(_SNR_NOTE) if options.power == () and level == "rx snr" else log
