"""One reader for each format. It is given a file's content, and returns ``None`` if that is of another format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from specarto_jax.logs.content import as_text, read_bytes
from specarto_jax.logs.formats.gpx import read_gpx
from specarto_jax.logs.formats.sweeps import read_sweeps
from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.formats.tlog import read_tlog
from specarto_jax.logs.formats.workbook import read_workbook
from specarto_jax.logs.log import Log, ReadOptions

Reader = Callable[[bytes, ReadOptions], Log | None]
_BINARY: tuple[Reader, ...] = (read_tlog, read_workbook)
_TEXT: tuple[Reader, ...] = (read_gpx, read_sweeps)  # given UTF-8 with LF line ends


def _first(readers: tuple[Reader, ...], data: bytes, options: ReadOptions) -> Log | None:
    return next((log for reader in readers if (log := reader(data, options)) is not None), None)


def parse(path: Path, options: ReadOptions) -> Log:
    """Every row of a file, whose format is told from its content."""
    data, cut = read_bytes(path, options)
    if (log := _first(_BINARY, data, options)) is not None:
        return log
    data, notes = as_text(data, options)
    if cut:
        data = data[: data.rfind(b"\n") + 1] or data
    if (log := _first(_TEXT, data, options)) is None:
        log = read_table(data, options)
    return replace(log, notes=log.notes + notes, skipped=log.skipped + Counter({"cut end of the gzip stream": cut}))
