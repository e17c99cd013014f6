"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

ASSETS = Path(__file__).parent.parent / "assets"


@contextmanager
def staged(folder: Path, inputs: Iterable[Path] = (), obsolete: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once all are written. None may replace one of ``inputs``.

    Files named in ``obsolete`` are then removed, unless they were written anew.
    """
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file, not a folder. Choose another output folder with --out.")
    folder.mkdir(parents=True, exist_ok=True)
    scratch = folder / Path(tempfile.mkdtemp(prefix=".partial-", dir=folder)).name
    try:
        yield scratch
        moves = [(written, folder / written.name) for written in sorted(scratch.iterdir())]
        sources = [source for source in inputs if source.exists()]
        stale = [folder / name for name in obsolete if not (scratch / name).exists() and (folder / name).is_file()]
        for target in [*(target for _, target in moves), *stale]:
            if target.is_dir() or (target.exists() and any(target.samefile(source) for source in sources)):
                raise ValueError(f"Writing {target} would replace an input or a folder. Choose another --out.")
        for written, _ in moves:
            with written.open("r+b") as file:
                os.fsync(file.fileno())
        for written, target in moves:
            written.replace(target)
        for target in stale:
            target.unlink()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def destinations(scratch: Path) -> list[str]:
    """Where the files written so far in a ``staged`` folder will be."""
    return [str(scratch.parent / written.name) for written in sorted(scratch.iterdir())]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes ``path`` once it is written."""
    with staged(path.parent) as scratch:
        yield scratch / path.name
