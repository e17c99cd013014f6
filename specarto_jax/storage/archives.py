"""Pytrees on disk: a flat ``.npz`` with a versioned JSON header, and no pickle."""

from __future__ import annotations

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import unflatten_dict

from specarto_jax.storage.files import replacing

FORMAT_VERSION = 1
_HEADER = "__header__"


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def save(path: Path, kind: str, tree: Any, **header: Any) -> None:
    """Write the leaves of ``tree`` under their paths, with ``header`` as JSON."""
    arrays: dict[str, Any] = {_name(key): np.asarray(leaf) for key, leaf in jax.tree.leaves_with_path(tree)}
    arrays[_HEADER] = np.array(json.dumps({"kind": kind, "version": FORMAT_VERSION, **header}))
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def load(path: Path, kind: str, newest: int = FORMAT_VERSION) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays and the header of a file of this ``kind``, in no later version than ``newest``."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop(_HEADER)))
    except FileNotFoundError:
        raise ValueError(f"{path} does not exist.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is cut short, damaged or not a specarto {kind} file. Restore or remove it."
        ) from error
    if header.get("kind") != kind:
        raise ValueError(f"{path} holds {header.get('kind')}, not {kind}.")
    if header["version"] > newest:
        raise ValueError(f"{path} has format version {header['version']}. Upgrade specarto_jax to open it.")
    return arrays, header


def nested(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Stored arrays as nested dictionaries on the device, which is how Flax holds weights."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(unflatten_dict(arrays, sep="/"))


def restore(template: Any, arrays: dict[str, np.ndarray], source: Path) -> Any:
    """Stored arrays in the structure of ``template``."""

    def leaf(key: tuple[Any, ...], expected: Any) -> np.ndarray:
        found = arrays.get(_name(key))
        if found is None or found.shape != np.shape(expected):
            raise ValueError(f"{source} was made for another configuration: {_name(key)} does not match.")
        return found

    return jax.tree.map_with_path(leaf, template)
