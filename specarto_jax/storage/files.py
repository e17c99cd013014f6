"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

ASSETS = Path(__file__).parent.parent / "assets"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
File = str | os.PathLike[str]
Files = File | Iterable[File] | None


def paths_of(files: Files) -> list[Path]:
    """Return one file, several or none as a list, with each path once."""
    several = [files] if isinstance(files, str | os.PathLike) else files or ()
    return list(dict.fromkeys(map(Path, several)))


def check_is_folder(folder: Path) -> None:
    """Raise ``ValueError`` if a file stands where the output folder should be."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder. Choose another output folder with --out.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder``, in order of name, once all are on the disk."""
    check_is_folder(folder)
    scratch = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = folder / Path(tempfile.mkdtemp(prefix=".partial-", dir=folder)).name
        yield scratch
        written = sorted(scratch.iterdir())
        for path in written:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        for path in written:
            path.replace(folder / path.name)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        cause = f"there is no room on the disk ({os.strerror(error.errno)}). Earlier results are unchanged"
        raise OSError(error.errno, cause, str(folder)) from error
    finally:
        if scratch is not None:
            shutil.rmtree(scratch, ignore_errors=True)


def destinations(scratch: Path) -> list[str]:
    """List where the files written so far in a ``staged`` folder will be."""
    return [str(scratch.parent / written.name) for written in sorted(scratch.iterdir())]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that becomes ``path`` once it is written."""
    with staged(path.parent) as scratch:
        yield scratch / path.name
