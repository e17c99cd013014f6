"""A known field, flown in passes, and written the way receivers and autopilots write it."""

import json
import struct
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyproj
from pymavlink.dialects.v20 import common

START = datetime(2026, 3, 14, 23, 57, tzinfo=UTC).timestamp()  # the flight crosses midnight
HOME = (-33.9, 150.0)  # south of the equator, on the edge between UTM zones 55 and 56
SOURCES = ((60.0, 45.0), (-70.0, -50.0))  # metres east and north of home; low band, high band
_local = pyproj.Proj(proj="aeqd", lat_0=HOME[0], lon_0=HOME[1])


def degrees(east, north):
    return _local(east, north, inverse=True)


def track():
    """Times, east and north: one point a second."""
    corners = [(east, north) for i, north in enumerate(np.linspace(-80, 80, 7)) for east in (-100, 100)[:: (-1) ** i]]
    along = np.cumsum([0, *np.hypot(*np.diff(corners, axis=0).T)])
    flown = np.arange(0, along[-1], 4.0)
    return START + np.arange(len(flown)), *(np.interp(flown, along, axis) for axis in np.transpose(corners))


def level(east, north, source):
    return -20 - 25 * np.log10(np.hypot(np.hypot(east - source[0], north - source[1]), 12))


def clock(seconds, form="%Y-%m-%d, %H:%M:%S"):
    return datetime.fromtimestamp(seconds, UTC).strftime(form)


def sweep_log(zone_hours=0):
    """rtl_power: two hops of four bins, the last written twice, every second second. Stamps end the listening."""
    lines, rng = [], np.random.default_rng(0)
    for time, east, north in list(zip(*track()))[::2]:
        for low, source in zip((433_000_000, 435_000_000), SOURCES):
            bins = [f"{level(east, north, source) + 0.5 * rng.normal():.2f}" for _ in range(4)]
            lines.append(
                f"{clock(time + 1 + 3600 * zone_hours)}, {low}, {low + 2_000_000}, 500000.00, 8, "
                f"{', '.join(bins + bins[-1:])}\n"
            )
    return "".join(lines)


def _fixes():
    times, east, north = track()
    return zip(times, *degrees(east, north))


def gpx():
    points = [
        f'<trkpt lat="{lat:.7f}" lon="{lon:.7f}"><time>{clock(t, "%Y-%m-%dT%H:%M:%SZ")}</time></trkpt>'
        for t, lon, lat in _fixes()
    ]
    points.insert(100, '<trkpt lat="1" lon="1"></trkpt></trkseg><trkseg>')
    return f'<?xml version="1.0"?><gpx version="1.1"><trk><trkseg>{"".join(points)}</trkseg></trk></gpx>'


def tlog():
    link, frames = common.MAVLink(None, srcSystem=1), []
    for index, (time, lon, lat) in enumerate([(START - 1, 0, 0), *_fixes()]):
        position = link.global_position_int_encode(index, round(lat * 1e7), round(lon * 1e7), 0, 0, 0, 0, 0, 0)
        for message in (link.heartbeat_encode(2, 3, 0, 0, 0), position):
            frames.append(struct.pack(">Q", int(time * 1e6)) + message.pack(link, force_mavlink1=index % 2 == 0))
    return b"".join(frames)


def csv_track():
    """Ten rows a second under one stamp, as flight-log services export them."""
    times, east, north = track()
    fine = np.arange(0, len(times) - 0.95, 0.1)
    lon, lat = degrees(*(np.interp(fine, times - START, axis) for axis in (east, north)))
    rows = [
        f"{t * 1000 + 700:.0f},{clock(START + t + 1e-4, '%Y-%m-%d %H:%M:%S')},{a:.7f},{o:.7f},164.0,15.1\n"
        for t, a, o in zip(fine, lat, lon)
    ]
    return "time(millisecond),datetime(utc),latitude,longitude,height_above_takeoff(feet), voltage(v)\n" + "".join(rows)


def geojson_box(west, south, east, north, **properties):
    ring = [degrees(*corner) for corner in ((west, south), (east, south), (east, north), (west, north), (west, south))]
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": [ring]}}


if __name__ == "__main__":
    Path("sweeps.csv").write_text(sweep_log(zone_hours=11))
    Path("flight.gpx").write_text(gpx())
    Path("zone.geojson").write_text(json.dumps(geojson_box(20, -60, 50, 20)))
