"""Settings under which a CPU runs one map best. None changes the result."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

# Threads gain nothing on small arrays, and each stalls the rest whenever something else holds a core.
_ONE_THREAD = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"), ("xla_cpu_multi_thread_eigen", False))
# A large log is mapped once, and the older code generator compiles it in a third of the memory.
_LEAN_COMPILER = (("xla_cpu_use_fusion_emitters", False),)


@cache
def _jitted(function: Callable[..., Any], options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    try:
        jax.jit(lambda x: x + 1, compiler_options=dict(options))(0.0)
    except (jax.errors.JaxRuntimeError, ValueError):
        options = ()  # this XLA does not know them
    return jax.jit(function, static_argnames="shape", compiler_options=dict(options) or None)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX's LAPACK is SciPy's, which must be loaded to be found

    return ThreadpoolController()


def run_tuned(function: Callable[..., Any], readings: int, decibels: bool, *arguments: Any) -> Any:
    """``function(*arguments)``, jitted with its ``shape`` static, and waited for."""
    options = _ONE_THREAD if readings <= 256 else _LEAN_COMPILER if decibels else ()
    with _thread_pools().limit(limits=1 if readings <= 512 else None, user_api="blas"):
        return jax.block_until_ready(_jitted(function, options if jax.default_backend() == "cpu" else ())(*arguments))
