"""Arrays that span two processes. Run as a script, this file is one of the two."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import chebylat as cl


def check(axis_type):
    rows = jax.NamedSharding(jax.make_mesh((2,), ("data",), (axis_type,)), jax.P("data"))

    def spread(array):
        return jax.make_array_from_process_local_data(rows, np.split(array, 2)[jax.process_index()])

    lattice, expected = cl.cartesian(3, 1), [0, 0.75, 0, 0.25]
    x = np.linspace(-1, 1, 12)[:, None]
    y, values = x[:, 0] ** 3, np.cos(np.arange(4) * np.pi / 3) ** 3
    assert not spread(x).is_fully_addressable
    fitted = cl.fit(spread(x), spread(y), lattice, weights=spread(1 + y**2))
    for p in (fitted, cl.interpolate(spread(values), lattice)):
        np.testing.assert_allclose(p.coefficients, expected, atol=1e-6)
    (own,) = fitted(spread(x)).addressable_shards
    np.testing.assert_allclose(own.data, y[own.index], atol=1e-6)

    # Only the second process holds the bad entry, and both must say so.
    with pytest.raises(ValueError, match=r"`y\[11\]` is nan, and 1 of 12"):
        cl.fit(spread(x), spread(np.where(y < 1, y, np.nan)), lattice)
    with pytest.raises(ValueError, match=r"`x\[11\]`.*outside the domain"):
        cl.fit(spread(x + 0.1), spread(y), lattice)
    with pytest.raises(ValueError, match=r"point \(-1.0,\) is inf"):
        cl.interpolate(spread(np.array([0, 0, 0, np.inf])), lattice)


def test_eager_calls_on_arrays_that_span_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {"PYTHONPATH": str(Path(cl.__file__).parent.parent)}
    commands = [[sys.executable, __file__, f"127.0.0.1:{port}", rank] for rank in "01"]
    workers = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    address, rank = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    check(AxisType.Auto)
    check(AxisType.Explicit)
