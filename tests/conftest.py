import os
import subprocess
import sys
import tempfile

# Set before JAX loads. Tests and the commands that they start then compile each program once between them.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.join(tempfile.gettempdir(), "specarto-test-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

# The tests spend their time compiling, which these flags make four times quicker. An XLA that lacks one aborts.
if "XLA_FLAGS" not in os.environ:
    quick = {"XLA_FLAGS": "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"}
    probe = subprocess.run(
        [sys.executable, "-c", "import jax; jax.devices()"], env=os.environ | quick, capture_output=True
    )
    os.environ.update(quick if probe.returncode == 0 else {"XLA_FLAGS": ""})
