"""Tables and sweep logs saved as an .xlsx workbook."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterator

from specarto_jax.logs.content import as_text
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.markup import refuse_entities


def is_workbook(members: dict[str, bytes]) -> bool:
    return "[Content_Types].xml" in members


def _worksheets(data: bytes) -> Iterator[bytes]:
    """Each sheet as comma-separated text, visible ones first."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (KeyError, OSError, SyntaxError):
        raise ValueError(
            "it is a damaged workbook, or an Office file of another kind. Save it again as .xlsx."
        ) from None
    for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
        sheet.reset_dimensions()
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(sheet.iter_rows(values_only=True))
        yield as_text(text.getvalue().encode(), ReadOptions())[0]


def read_workbook(
    data: bytes, members: dict[str, bytes], options: ReadOptions, read_text: Callable[[bytes, ReadOptions], Log]
) -> Log:
    """The first sheet that holds data."""
    for member in members.values():
        refuse_entities(member)
    logs, complaints = [], []
    for sheet in _worksheets(data):
        try:
            logs.append(read_text(sheet, options))
        except ValueError as error:
            complaints.append(error)
    if not logs:
        raise next((error for error in complaints if "--" in str(error)), complaints[0])
    return logs[0].counted("further sheet with data", len(logs) - 1)
