import gc
import os
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path

import pytest

# Set before JAX loads. Tests and the commands that they start then compile each program once between them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "specarto-test-cache"))
os.environ.setdefault("SPECARTO_CACHE_DIR", os.path.join(os.environ["JAX_COMPILATION_CACHE_DIR"], "specarto"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Each core has a worker already, and BLAS's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # source lines in compiled programs, for profilers
gc.set_threshold(200_000)  # as the command does: what tracing makes stays alive

# The tests spend their time compiling, which these flags make four times quicker.
QUICK = "backend_optimization_level=0", "cpu_use_fusion_emitters=false", "cpu_parallel_codegen_split_count=1"


def _known_to_xla(flags):
    """An XLA that lacks one aborts."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


if "XLA_FLAGS" not in os.environ:
    choices = (" ".join(f"--xla_{flag}" for flag in some) for some in ((*QUICK, "cpu_opt_preset=FAST_COMPILE"), QUICK))
    os.environ["XLA_FLAGS"] = next(filter(_known_to_xla, choices), "")

import_module("shape_checks").install()

COMPILED_AFTER_S = 0.5  # a quicker test has compiled little, so the long list is not worth reading
MOST_MAPS = 45_000


@pytest.fixture(autouse=True)
def _room_for_compiled_programs():
    """Each takes memory maps, of which Linux allows a process 65,530. Past that, XLA crashes."""
    started = time.monotonic()
    yield
    maps = Path("/proc/self/maps")
    if time.monotonic() - started > COMPILED_AFTER_S and maps.exists() and maps.read_bytes().count(b"\n") > MOST_MAPS:
        import jax

        jax.clear_caches()
