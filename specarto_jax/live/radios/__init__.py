"""Receivers: ``rtl_tcp``, a sweep tool that is piped in, and one's own function."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from specarto_jax.live.radios.piped import Piped
from specarto_jax.live.radios.radio import Levels, OwnRadio, Radio
from specarto_jax.live.radios.rtl_tcp import RtlTcp
from specarto_jax.logs.bands import Band


def open_radio(radio: str | Levels, bands: Sequence[Band], gain_db: float, settle_s: float | None) -> Radio:
    """Nothing is connected to before it is first listened to."""
    if callable(radio):
        return OwnRadio(radio, bands)
    if radio == "-":
        return Piped(sys.stdin.fileno(), bands)
    return RtlTcp(radio, bands, gain_db, settle_s)
