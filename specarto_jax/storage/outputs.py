"""A command's output folder, in which it replaces or removes only the files that it wrote itself."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from specarto_jax.storage.files import check_is_folder, staged

FORMAT_VERSION = 1


def not_ours(path: Path) -> ValueError:
    """Return the error that refuses to replace someone else's file."""
    return ValueError(
        f"{path} would be replaced, but there is no record that this command wrote it as it is now. "
        "Move or delete it, or choose another --out."
    )


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class OutputFolder:
    """A hidden manifest holds the checksum of each file written, so a file that a user has edited is theirs."""

    def __init__(self, path: Path, command: str, inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self.inputs = list(inputs)
        self._manifest = path / f".specarto-{command}.json"

    def check(self, names: Iterable[str]) -> None:
        """Raise ``ValueError`` if writing these files would replace an input or a file that is not the command's."""
        self._check(names, self._own_files())

    @contextmanager
    def writing(self, obsolete: Sequence[str] = ()) -> Iterator[Path]:
        """Yield a scratch folder whose files move into this one together.

        Those of the ``obsolete`` files that are the command's own are then removed, unless they were written anew.
        """
        with staged(self.path) as scratch:
            yield scratch
            written = {path.name: _checksum(path) for path in scratch.iterdir()}
            own = self._own_files()
            self._check(written, own)
            # The manifest moves first and lists old and new, so it is right wherever the process is killed.
            checksums = {name: [each[name] for each in (own, written) if name in each] for name in own | written}
            (scratch / self._manifest.name).write_text(json.dumps({"version": FORMAT_VERSION, "files": checksums}))
        for name in obsolete:
            if name in own and name not in written and not self._is_input(self.path / name):
                (self.path / name).unlink()

    def _own_files(self) -> dict[str, str]:
        """Return the checksum, by name, of each file that is still as the command wrote it."""
        check_is_folder(self.path)
        try:
            recorded = dict(json.loads(self._manifest.read_bytes())["files"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return {}
        present = {name: _checksum(self.path / name) for name in recorded if (self.path / name).is_file()}
        return {name: checksum for name, checksum in present.items() if checksum in recorded[name]}

    def _is_input(self, path: Path) -> bool:
        return any(source.exists() and path.samefile(source) for source in self.inputs)

    def _check(self, names: Iterable[str], own: dict[str, str]) -> None:
        for name in sorted(names):
            target = self.path / name
            if target.exists() and self._is_input(target):
                raise ValueError(f"Writing {target} would replace an input. Choose another --out.")
            if target.is_symlink() or (target.exists() and name not in own):
                raise not_ours(target)
