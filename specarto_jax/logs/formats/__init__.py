"""One reader for each format. It is given a file's content, and returns ``None`` if that is of another format."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from specarto_jax.logs.content import HEAD_BYTES, ZIP_MARK, as_text, read_bytes, unzip
from specarto_jax.logs.formats.aerpaw import read_power_log, read_vehicle_log
from specarto_jax.logs.formats.ardupilot import read_dataflash
from specarto_jax.logs.formats.dji import read_subtitles
from specarto_jax.logs.formats.edgetx import read_edgetx
from specarto_jax.logs.formats.foreign import refuse_foreign
from specarto_jax.logs.formats.gpx import read_gpx
from specarto_jax.logs.formats.kml import read_kml
from specarto_jax.logs.formats.meshtastic import read_meshtastic
from specarto_jax.logs.formats.nmea import read_nmea
from specarto_jax.logs.formats.sweeps import read_sweeps
from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.formats.tlog import read_tlog
from specarto_jax.logs.formats.ulog import read_ulog
from specarto_jax.logs.formats.wigle import read_wigle
from specarto_jax.logs.formats.workbook import is_workbook, read_workbook
from specarto_jax.logs.log import Log, ReadOptions

Reader = Callable[[bytes, ReadOptions], Log | None]
# NMEA is among both, since a receiver may write binary messages between its sentences.
_BINARY: tuple[Reader, ...] = (read_tlog, read_dataflash, read_ulog, read_nmea)
# These are given UTF-8 with LF line ends. Text that none of them takes is a table.
_TEXT: tuple[Reader, ...] = (
    read_gpx,
    read_kml,
    read_nmea,
    read_subtitles,
    read_power_log,
    read_vehicle_log,
    read_wigle,
    read_meshtastic,
    read_edgetx,
    read_sweeps,
)


def _first(readers: tuple[Reader, ...], data: bytes, options: ReadOptions) -> Log | None:
    return next((log for reader in readers if (log := reader(data, options)) is not None), None)


def _from_text(text: bytes, options: ReadOptions) -> Log:
    if (log := _first(_TEXT, text, options)) is not None:
        return log
    refuse_foreign(text)
    return read_table(text, options)


def _from_bytes(data: bytes, options: ReadOptions, cut: bool = False) -> Log:
    if b"\0" in data[:HEAD_BYTES]:
        if (log := _first(_BINARY, data, options)) is not None:
            return log
        refuse_foreign(data)
    text, notes = as_text(data, options)
    return _from_text(text[: text.rfind(b"\n") + 1] or text if cut else text, options).noted(*notes)


def _from_archive(data: bytes, options: ReadOptions) -> Log:
    """A workbook, a KMZ, or one zipped log."""
    if is_workbook(members := unzip(data, options)):
        return read_workbook(data, members, options, _from_text)
    names = [name for name in members if name.lower().endswith(".kml")][:1] or list(members)
    if len(names) != 1:
        raise ValueError(f"it is a zip archive of {len(names):,} files. Unpack it, and name the logs among them.")
    return _from_bytes(members[names[0]], options)


def parse(path: Path, options: ReadOptions) -> Log:
    """Every row of a file, whose format is told from its content."""
    data, cut = read_bytes(path, options)
    log = _from_archive(data, options) if data.startswith(ZIP_MARK) else _from_bytes(data, options, cut)
    options.check_rows(len(log))
    return log.counted("cut end of the gzip stream", cut)
