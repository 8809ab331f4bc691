import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import chebylat as cl

from . import oracle
from .cases import FAMILIES, VARIETY, assert_close, each, random_series

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@each({name: VARIETY[name] for name in ("line", "one node", "octagonal", "bcc")})
def test_each_plot_draws_on_new_axes_and_on_given_ones(lattice):
    p = random_series(lattice, 2, dtype=np.complex128)
    plots = {cl.plot.points: lattice, cl.plot.basis: lattice}
    for plot, subject in (plots | {cl.plot.coefficients: p, cl.plot.function: p}).items():
        new, given = plot(subject), plt.subplots()[1]
        new.figure.canvas.draw()
        assert new.has_data() and (new.name == "3d") == (lattice.dim == 3)
        assert plot(subject, ax=given) is given and given.has_data()


def test_the_pictures_show_the_right_numbers():
    p = random_series(FAMILIES["hexagonal"])
    drawn = [part.get_offsets() for part in cl.plot.points(p.lattice).collections]
    assert_close(np.concatenate(drawn), p.lattice.points)
    image = cl.plot.coefficients(p).images[0].get_array()
    assert_close((10**image).filled(0).T, abs(p.to_dense()))
    image = cl.plot.function(p).images[0].get_array()
    assert_close(image[[0, -1], [-1, 0]], oracle.evaluate(p, [(1.5, -2), (0, 1)]))


def test_bad_input_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="1 to 3 dimensions"):
        cl.plot.points(VARIETY["D4"])
    with pytest.raises(ValueError, match="flat axes"):
        cl.plot.basis(cl.padua(2), plt.figure().add_subplot(projection="3d"))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        cl.plot.points(cl.padua(2))


def test_coefficients_can_join_a_logarithmic_plot():
    ax = plt.figure().add_subplot(xscale="log")
    assert cl.plot.coefficients(random_series(VARIETY["line"]), ax).has_data()
