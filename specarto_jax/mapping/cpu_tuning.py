"""Settings under which a CPU runs one map best. They change only the rounding."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import jax
from threadpoolctl import ThreadpoolController

from specarto_jax.numerics.programs import CompilerOptions, Program
from specarto_jax.numerics.staging import stage_by_stage

# Threads gain nothing on small arrays, and each stalls the rest whenever something else holds a core.
_ONE_THREAD = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"), ("xla_cpu_multi_thread_eigen", False))
# XLA's library of kernels takes longer to set up a small sum than a plain loop takes to do it.
_OWN_SUMS = (
    (
        "xla_cpu_experimental_ynn_fusion_type",
        "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION",
    ),
)
# XLA stops at 256 bits by default. Wider ones speed up small maps; a processor without them ignores this.
_WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
_FEWEST_READINGS = 256
_FEW_READINGS, _FEW_FOR_LAPACK = 512, 1024
_MOST_HELPERS = 7  # more threads would only wait for the interpreter's lock


def _probe(number: float) -> float:
    return number + 1


@cache
def supported(options: CompilerOptions) -> CompilerOptions:
    """These options if they are for this backend and this XLA knows them, else none."""
    if jax.default_backend() != "cpu":
        return ()
    try:
        Program(_probe, (), options, heavy=True, quiet=True)(0.0)  # one that fails is tried in every run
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
    options, helpers = (supported(_ONE_THREAD), _spare_cores()) if readings <= _FEW_READINGS else ((), 0)
    options += supported(_OWN_SUMS) + supported(_WIDE_VECTORS) if readings <= _FEWEST_READINGS else ()
    threads = 1 if readings <= _FEW_FOR_LAPACK else None
    with _thread_pools().limit(limits=threads, user_api="blas"), stage_by_stage(options, helpers):
        yield
