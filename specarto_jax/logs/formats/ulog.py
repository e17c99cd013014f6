"""PX4's on-board log, ``.ulg``."""

from __future__ import annotations

import io
from contextlib import redirect_stdout

import numpy as np

from specarto_jax.logs.log import Log, ReadOptions

_MARK = b"ULog\x01\x12\x35"
_GPS_TOPICS = ("vehicle_gps_position", "sensor_gps")
_FIX_IN_3D = 3
Topic = dict[str, np.ndarray]


def _topics(data: bytes) -> tuple[dict[str, Topic], bool]:
    """The first instance of each topic that is needed, and whether parts of the log are damaged."""
    from pyulog import ULog

    try:
        with redirect_stdout(io.StringIO()):  # it prints its complaints, which would spoil --json
            log = ULog(io.BytesIO(data), [*_GPS_TOPICS, "vehicle_global_position", "home_position"], True)
    except Exception as error:  # its versions raise all kinds, and some a bare one
        raise ValueError(f"it is a PX4 log that is damaged or cut short ({error}). Download it again.") from None
    return {each.name: each.data for each in log.data_list if each.multi_id == 0}, log.file_corruption


def _from_gps(gps: Topic) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if "latitude_deg" in gps:
        return gps["longitude_deg"], gps["latitude_deg"], gps["altitude_msl_m"]
    return gps["lon"] / 1e7, gps["lat"] / 1e7, gps["alt"] / 1e3


def read_ulog(data: bytes, options: ReadOptions) -> Log | None:
    """The estimator's positions, else the receiver's. The receiver ties the boot clock to UTC."""
    if not data.startswith(_MARK):
        return None
    topics, damaged = _topics(data)
    gps = next((topics[name] for name in _GPS_TOPICS if name in topics), None)
    if (source := topics.get("vehicle_global_position", gps)) is None:
        raise ValueError("it is a PX4 log, but has no GPS positions. It may be cut short, or flown indoors.")
    longitude, latitude, heights = (
        _from_gps(source) if source is gps else (source[name] for name in ("lon", "lat", "alt"))
    )
    lags = (
        np.zeros(0) if gps is None else (gps["time_utc_usec"] / 1e6 - gps["timestamp"] / 1e6)[gps["time_utc_usec"] > 0]
    )
    home = float(topics["home_position"]["alt"][0]) if "home_position" in topics else None
    log = Log(
        "px4",
        np.stack([longitude, latitude], 1).astype(float),
        heights=heights.astype(float) - (home or 0),
        take_off_m=home,
        times=source["timestamp"] / 1e6 + (np.median(lags) if len(lags) else 0),
        clock="calendar" if len(lags) else "running",
    )
    log = log.counted("damaged stretch", damaged)
    return log.without(source["fix_type"] < _FIX_IN_3D, "no GPS fix") if source is gps else log
