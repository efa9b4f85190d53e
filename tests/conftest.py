import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import pytest

# The tests' problems are small, and XLA's optimiser would take most of the time. Subprocesses
# inherit this. Set XLA_FLAGS, even to nothing, to test what users' programs compile to.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
FLAGS += " --xla_llvm_disable_expensive_passes=true"
FLAGS += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
# Without the C++, the kernels are XLA's own loops, which take many times as long unoptimised.
os.environ.setdefault("XLA_FLAGS", "" if os.environ.get("LRR_BACKEND") == "jax" else FLAGS)
# Recording where each operation came from takes a tenth of the time of tracing and lowering.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", 0)
# Workers, subprocesses and later runs share what they have compiled.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"),
    "jax_persistent_cache_min_compile_time_secs": 0.05,
}
for name, value in CACHE.items():
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
# Each core has a worker already, and a waiting BLAS thread spins.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of objects that stay, which the collector would search over and over.
gc.set_threshold(50_000, 20, 20)

# Scripts that tests run in processes of their own. Collecting their doctests would run them here.
collect_ignore = ["model/in_a_fork.py", "model/fit_on_a_mesh.py", "solvers/on_a_mesh.py"]
collect_ignore += ["at_risky_sizes.py"]
collect_ignore += ["conftest.py", "cli/conftest.py"]  # as modules, they would share one name

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def settings_are_left_as_found():
    assert not jax.enable_x64.value, "x64 was left on, perhaps by a module at its import"
    before = dict(jax.config.values)
    yield
    after = jax.config.values
    changed = {name: old for name, old in before.items() if after[name] != old}
    for name, old in changed.items():
        jax.config.update(name, old)
    assert not changed, "the test changed these settings of JAX, which had these values"


def make_room_for_compiled_code():
    """Each compiled loop takes memory maps, of which Linux allows a process 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_module():
    make_room_for_compiled_code()


@pytest.fixture(autouse=True)
def room_for_a_slow_test(request):
    """Counting the maps would take longer than most other tests do."""
    if request.node.get_closest_marker("slow"):
        make_room_for_compiled_code()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def complex_numbers():
    """Strict promotion, which finds stray float64, would refuse a real times a complex number."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """For code from the manual: an empty folder, JAX's usual rules, and no window."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
    jax.config.update("jax_enable_x64", False)
    plt.close("all")


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("LRR_DATA_DIR"):
        pytest.skip("set LRR_DATA_DIR to the folder of real data")
    return Path(os.environ["LRR_DATA_DIR"]).resolve()


@pytest.fixture
def address():
    """A free port on this machine, for JAX's coordinator."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def in_processes():
    def outputs(*argument_lists):
        """Of Python run with each list of arguments, all at once. Each must succeed."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes = [subprocess.Popen([sys.executable, *x], **pipes) for x in argument_lists]
        try:
            said = [process.communicate(timeout=400)[0] for process in processes]
        finally:
            for process in processes:
                process.kill()
        assert not any(process.returncode for process in processes), "\n".join(said)
        return said

    return outputs
