"""A name that JAX drops costs only the feature that needs it."""

import subprocess
import sys

import numpy as np

from chebylat._jax import compiling
from tests.support.cases import assert_close

# JAX keeps working, since only what chebylat looks up by itself goes missing.
WITHOUT_THE_NAMES = """
import importlib, sys, types
import jax, jax.extend.core, jax.interpreters.batching, numpy as np, pytest

for path, names in {
    "jax._src.config": ["_check_vma"],
    "jax._src.sharding_impls": ["_internal_use_concrete_mesh"],
    "jax.core": ["eval_jaxpr", "min_dim"],
    "jax.extend.core": ["jaxpr_as_fun"],
    "jax.sharding": ["ManualAxisType"],
}.items():
    kept = {k: v for k, v in vars(importlib.import_module(path)).items() if k not in names}
    sys.modules[path] = types.ModuleType(path)
    vars(sys.modules[path]).update(kept)
# Equinox has its own use of this one.
import equinox
del jax.interpreters.batching.primitive_batchers
sys.modules["lineax"] = sys.modules["diffrax"] = None
jax.config.update("jax_num_cpu_devices", 2)

import chebylat as cl

line = cl.cartesian(4, 1)
lowest = jax.vmap(lambda c: cl.minimize(cl.Series(line, c))[1])
u = cl.pde.solve(line, lambda x: 2.0, cl.pde.Dirichlet(0.0))
assert abs(u(np.zeros(1)) - 1) < 1e-5


def on_mesh(kind):
    with jax.set_mesh(jax.make_mesh((2,), ("batch",), axis_types=(kind,))):
        return lowest(jax.device_put(np.eye(2, 5), jax.P("batch")))


assert np.allclose(on_mesh(jax.sharding.AxisType.Auto), [1, -1])
with pytest.raises(ImportError, match="explicit mesh axes needs `jax._src"):
    on_mesh(jax.sharding.AxisType.Explicit)
with pytest.raises(ImportError, match="symbolic number of points needs `jax.core.min_dim`"):
    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 1"), np.float32)
    jax.export.export(jax.jit(cl.Series(cl.cartesian(999, 1), np.ones(1000))))(points)
with pytest.raises(ImportError, match="lineax"):
    cl.fit(line.points, np.ones(5), line)
"""


def test_the_package_imports_and_works_without_private_names():
    subprocess.run([sys.executable, "-c", WITHOUT_THE_NAMES], check=True)


def test_a_lost_option_of_the_compiler_costs_only_time(monkeypatch):
    monkeypatch.setattr(compiling, "_OLDER_EMITTERS", {"xla_no_longer_here": False})
    assert_close(compiling.jit_quickly(lambda x: 2 * x)(np.ones(2)), [2, 2])
