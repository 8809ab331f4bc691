import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import chebylat as cl
from tests.support import oracle
from tests.support.cases import FAMILIES, VARIETY, assert_close, each, random_series

pytestmark = pytest.mark.quick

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


def test_beyond_three_dimensions_each_axis_has_its_decay():
    p = random_series(VARIETY["D4"], 2)
    dense = abs(np.asarray(p.to_dense())).max(axis=-1)
    for axis, curve in enumerate(cl.plot.coefficients(p).lines):
        assert_close(curve.get_ydata(), np.moveaxis(dense, axis, 0).max(axis=(1, 2, 3)))
    assert axis == 3


@pytest.mark.parametrize("dim", [2, 3])
def test_only_a_signed_field_is_centred_on_zero(dim):
    def colours(shift):
        p = cl.interpolate(lambda x: x[:, 0] + shift, cl.cartesian(1, dim), batched=True)
        ax = cl.plot.function(p)
        return [*ax.images, *ax.collections][0]

    signed, positive = colours(0.5), colours(0.9999)
    assert signed.get_cmap().name == "RdBu_r" and signed.norm(0) == 0.5
    assert signed.norm.vmax == pytest.approx(1.5, rel=0.02)
    assert positive.get_cmap().name != "RdBu_r"


def test_a_plane_vector_field_has_arrows():
    lattice = cl.cartesian(1, 2, domain=[(-1, 2), (-3, 1)])
    ax = cl.plot.function(cl.interpolate(lambda x: x[:, ::-1] * [-1, 1], lattice, batched=True))
    (arrows,) = ax.collections
    ax.figure.canvas.draw()
    radius = np.hypot(arrows.X, arrows.Y)
    assert_close(np.stack([arrows.U, arrows.V]), np.stack([-arrows.Y, arrows.X]) / radius)
    assert_close(ax.images[0].get_array().max(), np.hypot(2, 3))


def test_the_colour_bar_is_named_and_can_be_shared():
    ramp = cl.interpolate(lambda x: 1 + x[:, 0], cl.cartesian(1, 2), batched=True)
    assert cl.plot.function(ramp).images[0].colorbar.ax.get_ylabel() == "value"
    for p in (ramp, 2 * ramp):
        (image,) = cl.plot.function(p, label="speed", limits=(0, 5)).images
        assert image.get_clim() == (0, 5) and image.colorbar.ax.get_ylabel() == "speed"
    curve = cl.plot.function(cl.restrict(ramp, 1, 0.0), label="speed", limits=(0, 5))
    assert curve.get_ylim() == (0, 5) and curve.get_ylabel() == "speed"
    with pytest.raises(ValueError, match="low < high"):
        cl.plot.function(ramp, limits=(1, 1))


def test_no_slice_of_an_odd_function_is_blank():
    p = cl.interpolate(lambda x: x[:, 0] * x[:, 2], cl.cartesian(1, 3), batched=True)
    slices = cl.plot.function(p).collections[0].get_array().reshape(3, -1)
    assert abs(slices).max(axis=1).min() > 0.9
    assert abs(cl.plot.function(p, plt.subplots()[1]).images[0].get_array()).max() > 0.9
