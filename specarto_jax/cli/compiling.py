"""How the commands compile: quickly, and only once for all their runs."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from specarto_jax.storage.cache import Cache

# Together they make compiling nearly three times quicker, and the programs about a tenth slower.
_QUICK_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", os.cpu_count() or 1),
)
_QUICK_FLAG, _QUICK_PASSES = (
    "--xla_backend_extra_options",
    "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
)
# Three times quicker again, and half as fast.
_HASTY_OPTIONS = (("xla_backend_optimization_level", 0),)


def cache_folder() -> Path:
    """``SPECARTO_CACHE_DIR``, or else the system's own place for caches."""
    import platformdirs

    return Path(os.environ.get("SPECARTO_CACHE_DIR") or platformdirs.user_cache_dir("specarto", appauthor=False))


class _Reporting(Cache):
    """Says once that it cannot be written, since every run will then be slow."""

    _said = False

    def put(self, key: str, content: bytes) -> bool:
        if not (written := super().put(key, content)) and not self._said:
            self._said = True
            advice = "so the next run will compile again. Set SPECARTO_CACHE_DIR to a folder that can be."
            print(f"specarto: {self.folder} cannot be written, {advice}", file=sys.stderr)
        return written


def compile_once(
    while_compiling: Callable[[], AbstractContextManager[Any]] = nullcontext, one_map: bool = False
) -> None:
    """Call it before JAX computes anything, since XLA reads its flags only then.

    For ``one_map`` most stages run only a few times, so they are compiled in haste.
    """
    if _QUICK_FLAG not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_QUICK_FLAG}={_QUICK_PASSES}".strip()

    import jax

    from specarto_jax.mapping.cpu_tuning import supported
    from specarto_jax.numerics.programs import Keeper, keep_programs

    jax.config.update("jax_enable_compilation_cache", False)  # it would hold each program a second time
    jax.config.update("jax_traceback_in_locations_limit", 0)  # source lines in programs are for profilers
    keep_programs(Keeper(Cache(cache_folder())))  # which options XLA knows is found by compiling, and is kept too
    options = supported(_QUICK_OPTIONS)
    hasty = _HASTY_OPTIONS if one_map and options else ()
    keep_programs(Keeper(_Reporting(cache_folder()), options, hasty, while_compiling))
