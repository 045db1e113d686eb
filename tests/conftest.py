import gc
import os
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import lvjax  # noqa: F401  (sets float64 before any test builds an array)

# Compiling takes most of the suite's time. `make test-all` keeps XLA's defaults.
QUICK_COMPILATION = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

# Tracing makes millions of small objects, and recording where each came from is slow.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_include_full_tracebacks_in_locations", False)

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Workers of one run share what they compile, which is most of the suite's time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tmp_path_factory.getbasetemp()
        folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


@pytest.fixture(scope="module", autouse=True)
def room_for_more_programs():
    """Each compiled kernel holds memory maps, and past Linux's 65,530 of them XLA crashes."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference_data():
    """The folder of published data sets, which are not part of this repository."""
    folder = os.environ.get("LVJAX_REFERENCE_DATA")
    if not folder:
        pytest.skip("LVJAX_REFERENCE_DATA does not name a folder of published data sets")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that grows by one entry for each program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
