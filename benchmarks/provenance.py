"""The hash of the code and weights behind a result, by which a stale one is known."""

from __future__ import annotations

import ast
import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import specarto_jax
from specarto_jax.storage.files import ASSETS

_ROOTS = {"specarto_jax": Path(specarto_jax.__file__).parent, "benchmarks": Path(__file__).parent}
# These only show results or describe them.
_NO_BEARING = {"present.py", "paper_tables.py", "product_tables.py", "summaries.py", "provenance.py", "CREDITS.md"}
_assets_read: set[Path] = set()


def _note_asset(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and isinstance(name := arguments[0], str | Path) and str(name).startswith(str(ASSETS)):
        _assets_read.add(Path(name))


sys.addaudithook(_note_asset)


def _meaning(path: Path) -> bytes:
    """Source without its comments, docstrings and layout, which change no result; any other file as it is."""
    if path.suffix != ".py":
        return path.read_bytes()
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return ast.unparse(tree).encode()


def _named(paths: Iterable[Path]) -> set[str]:
    return {
        f"{name}/{path.relative_to(root).as_posix()}"
        for path in paths
        for name, root in _ROOTS.items()
        if path.is_relative_to(root) and path.name not in _NO_BEARING
    }


def files_in_use(in_other_processes: bool) -> set[str]:
    """The modules loaded and the weights read so far. What another process uses is unknown, so then all count."""
    loaded = (getattr(module, "__file__", None) for module in list(sys.modules.values()))
    elsewhere = [*_ROOTS["specarto_jax"].rglob("*.py"), *ASSETS.iterdir()] if in_other_processes else []
    return _named([*(Path(name).absolute() for name in loaded if name), *_assets_read, *elsewhere])


def digest(files: Iterable[str]) -> str:
    """Of these files as they are now. One that is gone counts as changed."""
    found = hashlib.sha256()
    for name in sorted(files):
        root, _, rest = name.partition("/")
        found.update(name.encode() + (_meaning(path) if (path := _ROOTS[root] / rest).exists() else b"gone"))
    return found.hexdigest()[:16]


def is_stale(content: dict[str, Any]) -> bool:
    """Whether anything behind these results has changed. Those with no hash cannot show that it has not."""
    behind = content.get("behind")
    return behind is None or digest(behind["files"]) != behind["hash"]
