"""Delimited text as people save it: which separator, where the data start, and how numbers are spelled."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from specarto_jax.logs.log import ReadOptions

MOST_COLUMNS = 100_000
_HEAD_BYTES, _HEAD_LINES = 4 << 20, 200
# The parser touches ten times a block's size in fresh memory, but also pays for each column of each block.
_BLOCK_BYTES, _BLOCK_BYTES_A_COLUMN = (2 << 20, 8 << 20), 1 << 17
_SEARCHED_BYTES = 1 << 20  # few enough to stay in the processor's cache
_BLOCKS_AT_ONCE = 2  # each in a thread, since pandas parses without the interpreter's lock
_MISSING = ["", "-", "--", "nan", "-nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_MISSING += ["-nan(ind)", "nan(ind)", "-1.#J", "1.#J", "-1.#IND", "-1.#INF"]
_NUMBER = re.compile(r"[+-]?[\d.,' ]*\d[.,]?(?:[eE][+-]?\d+)?")
_DRESSED = re.compile(
    r"[='\" ]*([+-]?[\d.,' ]*\d[.,]?(?:[eE][+-]?\d+)?)\"?\s*°?\s*(dbm?|dbfs|[kmg]?hz|m|[nsew])?", re.I
)
_ACCOUNTANTS_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SUFFIX_FACTORS = {"s": -1, "w": -1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_LINES_BELOW = 5  # that show how many fields a header should have
_LAST_LINES, _LEAST_ALIKE = 21, 5  # with which the very last is compared; that must agree in their decimals
Made = TypeVar("Made")


class Dialect(NamedTuple):
    separator: str
    first: int  # index of the line that was recognised: a header, or a sweep's first row
    rows: list[list[str]]  # that line and some after it
    lines_above: int  # that are not blank


def _head(text: bytes) -> bytes:
    end = 0
    for _ in range(_HEAD_LINES):
        end = text.find(b"\n", end, _HEAD_BYTES) + 1 or _HEAD_BYTES
    return text[:end]


def find_dialect(text: bytes, recognise: Callable[[list[str]], bool], ragged: bool = False) -> Dialect | None:
    """The separator under which one of the first lines is recognised, splitting it into most fields.

    Narrower lines above that one are titles, unless the rows are ``ragged``.
    """
    lines = _head(text).decode(errors="ignore").split("\n", _HEAD_LINES)[:_HEAD_LINES]
    found = []
    for separator in (",", ";", "\t", "|", " "):
        try:
            rows = [split_fields(line, separator) for line in lines]
        except csv.Error:
            continue
        for index, row in enumerate(rows):
            after = [len(later) for later in rows[index + 1 : index + 1 + _LINES_BELOW] if any(later)]
            # A title can hold the same words as a header, but not as many fields as the rows below it.
            if len(row) > 1 and (not after or 2 <= max(after) <= 2 * len(row) + 2) and recognise(row):
                found.append((separator != " ", len(row) in after, sum(map(bool, row)), -index, separator, rows))
    if not found:
        return None
    *_, back, separator, rows = max(found, key=lambda option: option[:4])
    if max(map(len, rows)) > MOST_COLUMNS:
        raise ValueError(f"it has more than {MOST_COLUMNS:,} columns. Record wider bins, or use the long layout.")
    first = next(i for i, row in enumerate(rows) if (ragged or len(row) == len(rows[-back])) and recognise(row))
    return Dialect(separator, first, rows[first:], sum(map(any, rows[:first])))


def split_fields(line: str, separator: str) -> list[str]:
    fields = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def decimal_mark(fields: Iterator[str], options: ReadOptions) -> str:
    """The mark that these sample fields use, or both if they are mixed."""
    if options.decimal:
        return "," if options.decimal == "comma" else "."
    marks, unclear = set(), []
    for field in fields:
        if (last := max(field.rfind(","), field.rfind("."))) < 0 or not _NUMBER.fullmatch(field):
            continue
        if _MAYBE_THOUSANDS.fullmatch(field):
            unclear.append(field)
        elif field.count(field[last]) == 1:
            marks.add(field[last])
    if not marks and (example := next((field for field in unclear if "," in field), None)):
        raise ValueError(f"{example!r} may have a decimal comma or a thousands comma. Pass --decimal comma or point.")
    return "".join(sorted(marks)) or "."


def parse_number(field: str, decimal: str) -> float:
    """A number with any grouping, unit or compass letter; NaN for anything else."""
    field = unicodedata.normalize("NFKC", field).strip().replace("–", "-")
    if accountants := _ACCOUNTANTS_NEGATIVE.fullmatch(field):
        field = f"-{accountants[1] or accountants[2]}"
    if not (match := _DRESSED.fullmatch(field)):
        return np.nan
    digits = match[1].replace(" ", "").replace("'", "")
    mark = decimal if len(decimal) == 1 else max(",.", key=digits.rfind)
    grouping = "." if mark == "," else ","
    grouped = rf"[+-]?\d{{1,3}}(\{grouping}\d{{2,3}})*\{grouping}\d{{3}}(\{mark}\d*)?"
    if grouping in digits and not re.fullmatch(grouped, digits):
        mark, grouping = grouping, mark
    try:
        return float(digits.replace(grouping, "").replace(mark, ".")) * _SUFFIX_FACTORS.get((match[2] or "").lower(), 1)
    except ValueError:
        return np.nan


def numbers(column: pd.Series, decimal: str) -> Float[np.ndarray, " rows"]:
    """A column as floats, NaN where there is no finite number."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        found = column.to_numpy(float)
    else:
        codes, texts = pd.factorize(column)
        found = np.array([*(parse_number(str(text), decimal) for text in texts), np.nan])[codes]
    return np.where(np.isinf(found), np.nan, found)


def line_end_marks(text: bytes) -> Iterator[tuple[int, Bool[np.ndarray, " letters"]]]:
    """Where each piece of the text starts, and which of its letters end a line. Thrice as quick as ``bytes.count``."""
    letters = np.frombuffer(text, np.uint8)
    return ((at, letters[at : at + _SEARCHED_BYTES] == ord("\n")) for at in range(0, len(text), _SEARCHED_BYTES))


def _last_line_is_cut(text: bytes, separator: str) -> bool:
    """With no line end after it, the last line is cut if it has fewer fields, or decimals, than all just before.

    So is one that ends inside a quotation.
    """
    if text.endswith(b"\n"):
        return False
    lines = text[-_HEAD_BYTES:].decode(errors="ignore").rsplit("\n", _LAST_LINES)[1:] or [""]
    *before, last = (split_fields(line, separator) for line in lines)
    before = [row for row in before if any(row)]
    if not any(last) or not before:
        return False
    if len(last) < min(map(len, before)) or text[text.rfind(b"\n") :].count(b'"') % 2:
        return True

    def decimals(row: list[str]) -> int:
        return len(match[1]) if (match := re.search(r"[.,](\d*)$", row[-1])) else 0

    usual = {decimals(row) for row in before}
    alike = len(usual) == 1 and len(before) >= _LEAST_ALIKE and all(row[-1] for row in before)
    return alike and decimals(last) < min(usual)


def _parse_block(
    block: bytes, separator: str, decimal: str, textual: list[int], spaced: bool
) -> tuple[pd.DataFrame, int]:
    """The rows below the block's two headers, and how many more had too many fields."""

    def parse(**choices: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if separator == " " else separator,
            decimal=decimal[-1],
            skipinitialspace=spaced,  # it slows pandas by a third
            dtype={str(index): object for index in textual},
            na_values=_MISSING,
            keep_default_na=False,
            low_memory=False,  # else types and ragged rows are judged piece by piece
            encoding_errors="replace",
            **choices,
        )

    try:
        rows = len(frame := parse())
    except pd.errors.ParserError:
        try:
            # With ``usecols`` no row is too wide. Counting pandas's warnings instead is not safe among threads.
            frame, rows = parse(on_bad_lines="skip"), len(parse(usecols=[0]))
        except pd.errors.ParserError as error:
            raise ValueError(f"a quotation mark is never closed ({str(error).strip()}). Remove it.") from None
    return frame.iloc[1:].set_axis(range(frame.shape[1]), axis=1), rows - len(frame)


def _made_ahead(make: Callable[[Any], Made], each_of: Iterable[Any]) -> Iterator[Made]:
    """``map``, with the next few being made while one is in use. A pool's own ``map`` would hold them all."""
    with ThreadPoolExecutor(_BLOCKS_AT_ONCE) as pool:
        coming = deque[Future[Made]]()
        for each in each_of:
            coming.append(pool.submit(make, each))
            if len(coming) > _BLOCKS_AT_ONCE:
                yield coming.popleft().result()
        yield from (future.result() for future in coming)


def blocks(
    text: bytes,
    dialect: Dialect,
    skip: int,
    decimal: str,
    textual: list[int],
    skipped: Counter[str],
    options: ReadOptions,
    width: int = 0,
) -> Iterator[pd.DataFrame]:
    """The rows after ``skip`` lines, a few megabytes at a time, with numbered columns. What is left out is counted.

    ``textual`` columns are kept as they are spelled. Rows may be as wide as the first few are, or as ``width``.
    """
    if len(text) > options.max_rows:
        options.check_rows(sum(int(np.count_nonzero(marks)) for _, marks in line_end_marks(text)))
    start, end = 0, len(text)
    for _ in range(skip):
        start = text.find(b"\n", start) + 1 or end
    if start < end and _last_line_is_cut(text, dialect.separator):
        end = text.rfind(b"\n") + 1
        skipped["cut last line"] += 1
    width = max(width, *map(len, dialect.rows))
    # An invented header fixes the width, which pandas would otherwise take from each block's first row.
    header = (dialect.separator.join(map(str, range(width))) + "\n").encode() * 2
    edges, block_bytes = [start], int(np.clip(width * _BLOCK_BYTES_A_COLUMN, *_BLOCK_BYTES))
    while edges[-1] < end:
        edges.append(min(text.find(b"\n", edges[-1] + block_bytes) + 1 or end, end))

    def parse(span: tuple[int, int]) -> tuple[pd.DataFrame, int]:
        spaced = text.find(b" ", *span) >= 0
        return _parse_block(header + memoryview(text)[slice(*span)], dialect.separator, decimal, textual, spaced)

    for frame, too_wide in _made_ahead(parse, pairwise(edges)):
        skipped["row with too many fields"] += too_wide
        yield frame.dropna(how="all") if frame[0].hasnans else frame
