"""``jax.jit`` whose programs can be kept between runs.

JAX's own cache finds a program by its lowered text, so every run must trace and lower it again. These are found by
name, by the shapes of their arguments, and by a hash of all else that went into them.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import pickle
import platform
import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

CompilerOptions = tuple[tuple[str, Any], ...]
_PACKAGE = Path(__file__).parent.parent
_TRACED_THROUGH = ("jax", "jaxlib", "flax", "distrax", "numpy")


class Store(Protocol):
    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, content: bytes) -> object: ...


class Keeper(NamedTuple):
    """Where programs are kept, and how new ones are made."""

    store: Store
    options: CompilerOptions = ()  # beside each program's own
    light_options: CompilerOptions = ()  # and beside those, for a program that is not ``heavy``
    while_compiling: Callable[[], AbstractContextManager[Any]] = nullcontext


_keeper: Keeper | None = None


def keep_programs(keeper: Keeper | None) -> None:
    """For the whole process. Only this package's code is hashed, so no argument may bring code of its own."""
    global _keeper
    _keeper = keeper
    _surroundings()  # now, before the code on disk can come to differ from what is loaded


def _instruction_sets() -> str:
    """Machines that share a home folder must not run each other's programs."""
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.processor()


@cache
def _surroundings() -> str:
    """A hash of what any program depends on: this package, the libraries, their settings and the machine."""
    digest = hashlib.sha256()
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.rglob("*.json")]):
        digest.update(path.read_bytes())
    device = jax.devices()[0]
    machine = (
        platform.machine(),
        _instruction_sets(),
        os.cpu_count(),
        device.device_kind,
        device.client.platform_version,
    )
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
    libraries = [version(name) for name in _TRACED_THROUGH]
    digest.update(repr((platform.python_version(), libraries, settings, machine)).encode())
    return digest.hexdigest()


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A kept program would crash without them."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _kind(leaf: Any) -> Hashable:
    if isinstance(leaf, bool | int | float) and not isinstance(leaf, np.generic):
        return type(leaf).__name__
    return (
        leaf.shape,
        leaf.dtype.str if isinstance(leaf.dtype, np.dtype) else str(leaf.dtype),
        getattr(leaf, "weak_type", False),
    )


class Program:
    """A function at module level, jitted with these static arguments and XLA options.

    A ``quiet`` one compiles unannounced.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: tuple[str, ...],
        options: CompilerOptions,
        heavy: bool,
        quiet: bool = False,
    ) -> None:
        self._jitted = jax.jit(function, static_argnames=static, compiler_options=dict(options) or None)
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._parameters = tuple(inspect.signature(function).parameters)
        self._static, self._options, self._heavy, self._quiet = static, options, heavy, quiet
        self._ready: dict[Hashable, Callable[..., Any]] = {}
        self._making = threading.Lock()

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if (keeper := _keeper) is None or named:
            return self._jitted(*arguments, **named)
        given = list(zip(self._parameters, arguments, strict=False))
        fixed = tuple(value for name, value in given if name in self._static)
        varying = [value for name, value in given if name not in self._static]
        leaves, structure = jax.tree.flatten(varying)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._jitted(*arguments)
        options = keeper.options + (() if self._heavy else keeper.light_options)
        signature = fixed, structure, tuple(map(_kind, leaves)), options
        with self._making:
            if signature not in self._ready:
                self._ready[signature] = self._loaded_or_compiled(keeper, signature, arguments, options)
        return self._ready[signature](*varying)

    def _loaded_or_compiled(
        self, keeper: Keeper, signature: Hashable, arguments: tuple, options: CompilerOptions
    ) -> Callable[..., Any]:
        key = hashlib.sha256(repr((_surroundings(), self._name, self._options, signature)).encode()).hexdigest()
        if (stored := keeper.store.get(key)) is not None:
            _load_lapack()
            with suppress(jax.errors.JaxRuntimeError):  # XLA has its own checks of the machine
                program, inputs, outputs = pickle.loads(stored)
                return deserialize_and_load(program, inputs, outputs, execution_devices=jax.devices()[:1])
        with nullcontext() if self._quiet else keeper.while_compiling():
            compiled = self._jitted.lower(*arguments).compile(dict(options) or None)
        with suppress(ValueError, NotImplementedError):  # not every backend can write its programs out
            keeper.store.put(key, pickle.dumps(serialize(compiled)))
        return compiled
