import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

# Set before JAX loads. Tests and the commands that they start then compile each program once between them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "specarto-test-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Each core has a worker already, and BLAS's threads spin while they wait for one.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests spend their time compiling, which these flags make four times quicker. An XLA that lacks one aborts.
if "XLA_FLAGS" not in os.environ:
    flags = "backend_optimization_level=0", "cpu_use_fusion_emitters=false", "cpu_parallel_codegen_split_count=1"
    quick = {"XLA_FLAGS": " ".join(f"--xla_{flag}" for flag in flags)}
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"], env=os.environ | quick, capture_output=True
    )
    os.environ.update(quick if probe.returncode == 0 else {"XLA_FLAGS": ""})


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
