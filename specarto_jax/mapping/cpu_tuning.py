"""Settings under which a CPU runs one map best. None changes the result."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

from specarto_jax.numerics.programs import CompilerOptions
from specarto_jax.numerics.staging import stage_by_stage

# Threads gain nothing on small arrays, and each stalls the rest whenever something else holds a core.
_ONE_THREAD = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"), ("xla_cpu_multi_thread_eigen", False))
_FEW_READINGS, _FEW_FOR_HELPERS, _FEW_FOR_LAPACK = 256, 512, 1024
_MOST_HELPERS = 7  # more threads would only wait for the interpreter's lock


@cache
def supported(options: CompilerOptions) -> CompilerOptions:
    """These options if they are for this backend and this XLA knows them, else none."""
    if jax.default_backend() != "cpu":
        return ()
    try:
        jax.jit(lambda x: x + 1, compiler_options=dict(options))(0.0)
    except (jax.errors.JaxRuntimeError, ValueError):
        return ()
    return options


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX's LAPACK is SciPy's, which must be loaded to be found

    return ThreadpoolController()


def _spare_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores - 1, _MOST_HELPERS) if jax.default_backend() == "cpu" else 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small solves in NumPy, which threads slow tenfold when another program holds a core."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def sharing_cores() -> Iterator[None]:
    """For whole maps made ``side_by_side``."""
    with one_blas_thread(), stage_by_stage((), _spare_cores()):
        yield


@contextmanager
def tuned_for(readings: int) -> Iterator[None]:
    """Run stage by stage, with the threading that suits this many readings. Wait for the results before leaving."""
    options = supported(_ONE_THREAD) if readings <= _FEW_READINGS else ()
    threads, helpers = 1 if readings <= _FEW_FOR_LAPACK else None, _spare_cores() * (readings <= _FEW_FOR_HELPERS)
    with _thread_pools().limit(limits=threads, user_api="blas"), stage_by_stage(options, helpers):
        yield
