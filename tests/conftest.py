import gc
import os

import hypothesis
import jax
import numpy as np
import pytest

# The tests are small and many, so compiling is most of their time. These flags cut it threefold.
# The tests marked `optimised`, the demo, the notebooks and the benchmarks have XLA's defaults.
QUICK_COMPILING = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    QUICK_COMPILING += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_llvm_disable_expensive_passes=true",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILING))
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(50_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def strict():
    """Refuse the implicit promotions that careful users switch off."""
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    # The tests' own programs hold memory maps too, of which a process may have only so many.
    yield
    jax.clear_caches()
