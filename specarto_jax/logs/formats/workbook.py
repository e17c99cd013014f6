"""Tables and sweep logs saved as an .xlsx workbook."""

from __future__ import annotations

import csv
import io
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from specarto_jax.logs.content import as_text, check_size
from specarto_jax.logs.formats.sweeps import read_sweeps
from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions


def _worksheets(data: bytes, options: ReadOptions) -> Iterator[bytes]:
    """Each sheet as comma-separated text, visible ones first."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), options)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError):
        raise ValueError(
            "it is a damaged workbook, or a zip archive of something else. Unpack it or save it again."
        ) from None
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        sheet.reset_dimensions()
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
        yield as_text(text.getvalue().encode(), ReadOptions())[0]


def read_workbook(data: bytes, options: ReadOptions) -> Log | None:
    """The first sheet that holds data."""
    if not data.startswith(b"PK\x03\x04"):
        return None
    logs, complaints = [], []
    for sheet in _worksheets(data, options):
        try:
            swept = read_sweeps(sheet, options)
            logs.append(read_table(sheet, options) if swept is None else swept)
        except ValueError as error:
            complaints.append(error)
    if not logs:
        raise next((error for error in complaints if "--" in str(error)), complaints[0])
    return replace(logs[0], skipped=logs[0].skipped + Counter({"further sheet with data": len(logs) - 1}))
