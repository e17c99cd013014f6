"""The flight of ``flights.py``, thirty metres up, as each kind of autopilot or receiver writes it."""

import io
import struct
import zipfile
from functools import reduce

import flights
import numpy as np

TIMES, *METRES = (column[:200] for column in flights.track())
LON, LAT = flights.degrees(*METRES)
FIXES = list(zip(TIMES, LON, LAT))
GROUND, HEIGHT = 412.0, 30.0


def nmea(kinds=("GGA", "RMC")):
    def sentence(*fields):
        body = ",".join(map(str, fields))
        return f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n"

    lines = [sentence("GNGGA", *[""] * 5, 0, "00", "99.99", *[""] * 6), sentence("GPGSV", 1, 1, "00")]
    for time, lon, lat in FIXES:
        clock, south = flights.clock(time, "%H%M%S.00"), -lat
        place = f"{south // 1:02.0f}{south % 1 * 60:08.5f}", "S", f"{lon // 1:03.0f}{lon % 1 * 60:08.5f}", "E"
        lines += [sentence("GNGGA", clock, *place, 1, 12, 0.8, HEIGHT, "M", 20.0, "M", "", "")] * ("GGA" in kinds)
        lines += [sentence("GNRMC", clock, "A", *place, 7.8, 90.0, flights.clock(time, "%d%m%y"), "", "", "A")] * (
            "RMC" in kinds
        )
    return "".join(lines).encode()


def _kml(body):
    spaces = 'xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<kml {spaces}><Document>\n{body}</Document></kml>\n'.encode()


def _when(time):
    return f"<when>{flights.clock(time, '%Y-%m-%dT%H:%M:%SZ')}</when>"


def kml_track():
    places = "".join(f"<gx:coord>{lon:.7f} {lat:.7f} {HEIGHT}</gx:coord>\n" for _, lon, lat in FIXES)
    mode = "<altitudeMode>relativeToGround</altitudeMode>"
    return _kml(f"<Placemark><gx:Track>{mode}{''.join(map(_when, TIMES))}\n{places}</gx:Track></Placemark>")


def kml_points():
    return _kml(
        "".join(
            f"<Placemark><TimeStamp>{_when(time)}</TimeStamp><Point><coordinates>{lon:.7f},{lat:.7f},{HEIGHT}"
            "</coordinates></Point></Placemark>\n"
            for time, lon, lat in FIXES
        )
    )


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def kmz():
    return zipped({"doc.kml": kml_track(), "files/icon.png": b"\x89PNG"})


def dataflash():
    def message(kind, layout, *values):
        return b"\xa3\x95" + struct.pack("<B" + layout, kind, *values)

    def define(kind, name, layout, letters, columns):
        return message(128, "BB4s16s64s", kind, 3 + struct.calcsize("<" + layout), name, letters, columns)

    parts = [
        define(128, b"FMT", "BB4s16s64s", b"BBnNZ", b"Type,Length,Name,Format,Columns"),
        define(90, b"GPS", "QBBIHBiii", b"QBBIHBLLe", b"TimeUS,I,Status,GMS,GWk,NSats,Lat,Lng,Alt"),
        define(91, b"POS", "Qiiff", b"QLLff", b"TimeUS,Lat,Lng,Alt,RelHomeAlt"),
    ]
    for index, (time, lon, lat) in enumerate(FIXES):
        (week, seconds), boot = divmod(int(time) - 315_964_800 + 18, 604_800), 10**6 * (60 + index)
        place = round(lat * 1e7), round(lon * 1e7)
        parts.append(
            message(90, "QBBIHBiii", boot, 0, 3, 1000 * seconds, week, 12, *place, int(100 * (GROUND + HEIGHT)))
        )
        parts.append(message(90, "QBBIHBiii", boot, 1, 1, 0, 0, 0, 0, 0, 0))
        parts.append(message(91, "Qiiff", boot, *place, GROUND + HEIGHT, HEIGHT))
    return b"".join(parts)


def ulog(new=True):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    place = (
        "double latitude_deg;double longitude_deg;double altitude_msl_m"
        if new
        else "int32_t lat;int32_t lon;int32_t alt"
    )
    topics = {
        "vehicle_gps_position": f"uint64_t timestamp;uint64_t time_utc_usec;{place};uint8_t fix_type;",
        "home_position": "uint64_t timestamp;float alt;",
    }
    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0), message("B", bytes(40))]
    parts += [message("F", f"{name}:{fields}".encode()) for name, fields in topics.items()]
    parts += [message("A", struct.pack("<BH", 0, number) + name.encode()) for number, name in enumerate(topics)]
    parts.append(message("D", struct.pack("<HQf", 1, 1, GROUND)))
    for index, (time, lon, lat) in enumerate(FIXES):
        fix = (
            (lat, lon, GROUND + HEIGHT) if new else (round(lat * 1e7), round(lon * 1e7), int(1000 * (GROUND + HEIGHT)))
        )
        stamps = 10**6 * (60 + index), int(time * 1e6)
        parts.append(message("D", struct.pack(f"<HQQ3{'d' if new else 'i'}B", 0, *stamps, *fix, 3)))
    return b"".join(parts)


CAPTIONS = {
    "mavic 3": '<font size="28">FrameCnt: 1, DiffTime: 20ms\n{when:%Y-%m-%d %H:%M:%S}.000\n[iso: 100] '
    "[latitude: {lat:.6f}] [longitude: {lon:.6f}] [rel_alt: 30.000 abs_alt: 442.000] </font>",
    "mavic 2": "{when:%Y-%m-%d %H:%M:%S},000,000\n[latitude : {lat:.6f}] [longtitude : {lon:.6f}] [altitude: 30.0]",
    "mavic pro": "HOME(150.0,-33.9) {when:%Y.%m.%d %H:%M:%S}\nGPS({lon:.6f},{lat:.6f},16) BAROMETER:30.0\nISO:100",
    "matrice": "{when:%Y.%m.%d %H:%M:%S}\nGPS({lat:.6f},{lon:.6f},0.0M) BAROMETER:30.0M",
}


def subtitles(caption=CAPTIONS["mavic 3"]):
    return "".join(
        f"{index + 1}\n00:{index // 60:02}:{index % 60:02},000 --> 00:{index // 60:02}:{index % 60:02},999\n"
        + caption.format(when=np.datetime64(int(time), "s").item(), lon=lon, lat=lat)
        + "\n\n"
        for index, (time, lon, lat) in enumerate(FIXES)
    ).encode()


def aerpaw():
    return "".join(
        f'{index},{lon:.7f},{lat:.7f},{HEIGHT},"(0.1,0.0,-1.2)","(4.0,0.0,0.0)",48.1,'
        f"{flights.clock(time, '%Y-%m-%d %H:%M:%S.%f')},4,27\n"
        for index, (time, lon, lat) in enumerate(FIXES, 1)
    ).encode()
