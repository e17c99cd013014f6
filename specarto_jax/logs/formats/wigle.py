"""WiGLE CSV, as its app, Kismet and many wardriving firmwares write it: a row each time that a transmitter is heard."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from specarto_jax.logs import channel_numbers
from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions

_WIFI_HZ = (2.4e9, 7.2e9)
_OTHER_RADIOS = re.compile(rb"^([^,\n]+),.*,(?:BT|BLE|GSM|CDMA|WCDMA|UMTS|LTE|NR)\"?[ ,]*$", re.MULTILINE)


def read_wigle(text: bytes, options: ReadOptions) -> Log | None:
    """Rows of Bluetooth and of cells hold a device class or a channel number under ``Frequency``, which is left out."""
    if not re.match(rb"\W*WigleWifi|\W*MAC\W+SSID\W+AuthMode", text[:200], re.IGNORECASE):
        return None
    if b'"' in text:  # small firmwares do not escape a network's name, and one quotation mark would swallow rows
        text = b"".join(
            line.replace(b'"', b"") if line.count(b'"') % 2 and line.endswith(b"\n") else line
            for line in text.splitlines(keepends=True)
        )
    log = replace(read_table(text, options), format="wigle")
    if log.sender is None or log.channel is None:
        return log
    others = {address.decode().strip('" ').lower() for address in set(_OTHER_RADIOS.findall(text))}
    is_other = np.append([name.lower() in others for name in log.senders], False)[log.sender]
    # Some firmwares write the channel's number there too.
    numbers = np.array([float(name) if name.isdigit() else np.nan for name in log.names])
    frequencies = np.where(np.isnan(log.frequencies), channel_numbers.wifi(numbers), log.frequencies)
    frequencies[(frequencies < _WIFI_HZ[0]) | (frequencies > _WIFI_HZ[1])] = np.nan
    return replace(log, channel=np.where(is_other, len(log.names) - 1, log.channel), frequencies=frequencies)
