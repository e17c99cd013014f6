"""The one place where a file becomes bytes, and bytes become UTF-8 text with plain line ends."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

from specarto_jax.logs.log import ReadOptions

ZIP_MARK = b"PK\x03\x04"
SHAPEFILE_MARK, GEOPACKAGE_MARK = b"\x00\x00\x27\x0a", rb"SQLite format 3\x00.{52}GP"  # the second is a pattern
_BLOCK = 1 << 20
_MOST_CONTROLS = 0.03  # share of a text's characters
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
HEAD_BYTES = 4096  # by which a file's kind is told


def check_size(size: int, options: ReadOptions) -> None:
    if size > options.max_mb * 1e6:
        raise ValueError(f"it holds more than {options.max_mb:g} MB. Split it, or raise --max-mb if memory allows.")


def _gunzip(path: Path, options: ReadOptions) -> tuple[bytes, bool]:
    unpacked = io.BytesIO()
    try:
        with gzip.open(path) as file:
            while block := file.read1(_BLOCK):
                unpacked.write(block)
                check_size(unpacked.tell(), options)
    except EOFError:
        return unpacked.getvalue(), True
    except (gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"its gzip data are damaged ({error}). Copy it again from its source.") from None
    return unpacked.getvalue(), False


def read_bytes(path: Path, options: ReadOptions) -> tuple[bytes, bool]:
    """A file's content, unpacked if it is gzipped, and whether the gzip stream was cut short."""
    if not path.is_file():
        raise ValueError("it is a folder. Name the files in it." if path.is_dir() else "there is no such file.")
    check_size(path.stat().st_size, options)
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return _gunzip(path, options) if packed else (path.read_bytes(), False)


def unzip(data: bytes, options: ReadOptions) -> dict[str, bytes]:
    """The files in a zip archive. Python reads no more of each than the size that the archive states."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX" not in each.filename]
            check_size(sum(member.file_size for member in members), options)
            return {member.filename: archive.open(member).read(member.file_size) for member in members}
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise ValueError(f"it is a zip archive that is cut short, damaged or locked ({error}).") from None


def _encoding(data: bytes) -> str:
    head = data[:HEAD_BYTES]
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", head)
    return declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else "utf-8"


def as_text(data: bytes, options: ReadOptions) -> tuple[bytes, tuple[str, ...]]:
    """UTF-8 with LF line ends, and a note if the encoding had to be assumed."""
    encoding, notes = options.encoding or _encoding(data), tuple[str, ...]()
    if not (encoding == "utf-8" and data.isascii()):
        try:
            # Incremental, so that a file cut inside its last character still opens.
            text = codecs.getincrementaldecoder(encoding)().decode(data)
        except LookupError:
            raise ValueError(f"there is no encoding {encoding!r}. Pass another with --encoding.") from None
        except UnicodeError:
            if options.encoding:
                raise ValueError(f"it is not {encoding} text. Pass another --encoding.") from None
            # Numbers are ASCII in every legacy code page, so only names can come out wrong.
            text = data.decode("cp1252", "replace")
            notes = ("Not UTF-8, so read as Windows-1252; --encoding overrides it.",)
        data = text.replace("\ufeff", "").replace("\u2212", "-").replace("\xa0", " ").replace("\u202f", " ").encode()
    # A logger that loses power leaves NULs, and DOS an end mark.
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        head = data[:HEAD_BYTES]
        if b"\0" in head and len(re.findall(rb"[\0-\x08\x0e-\x1f]", head)) > _MOST_CONTROLS * len(head):
            raise ValueError("it is neither text nor a binary log of a known kind. Export it as CSV.")
        data = data.replace(b"\0", b"")  # as in the name of a hidden network
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, notes
