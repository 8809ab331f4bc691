"""Differentiable Chebyshev approximation on boxes, from lattices that need fewer samples.

The method is from R. Connor Greene, "Bravais Lattices for Euclidean Degree Efficient Polynomial
Interpolation", arXiv:2412.07179.
"""

from . import pde, plot
from ._accuracy import error_estimate, truncate
from ._adaptive import approximate
from ._cubature import cubature, quadrature
from ._extrema import maximize, minimize
from ._fit import Regression, fit, regress
from ._gridded import from_grid
from ._io import load, save
from ._lattice.codes import best_lattice, bravais
from ._lattice.families import bcc, cartesian, fcc, hexagonal, octagonal, padua
from ._lattice.lattice import Lattice
from ._lattice.sparse_grids import smolyak, sparse
from ._lebesgue import lebesgue_constant
from ._old_paths import register_old_paths
from ._pieces import piecewise
from ._roots import roots
from ._sampling import ConvergenceError
from ._series.calculus import curl, derivative, divergence, gradient, hessian, laplacian
from ._series.coefficients import inverse_transform, transform
from ._series.integrals import antiderivative, inner, integral, norm, restrict
from ._series.interpolate import interpolate
from ._series.piecewise import Piecewise
from ._series.resample import apply, resample
from ._series.series import Series
from ._table import Table, tabulate
from ._warnings import AccuracyWarning

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Lattice",
    "Piecewise",
    "Regression",
    "Series",
    "Table",
    "antiderivative",
    "apply",
    "approximate",
    "bcc",
    "best_lattice",
    "bravais",
    "cartesian",
    "cubature",
    "curl",
    "derivative",
    "divergence",
    "error_estimate",
    "fcc",
    "fit",
    "from_grid",
    "gradient",
    "hessian",
    "hexagonal",
    "inner",
    "integral",
    "interpolate",
    "inverse_transform",
    "laplacian",
    "lebesgue_constant",
    "load",
    "maximize",
    "minimize",
    "norm",
    "octagonal",
    "padua",
    "pde",
    "piecewise",
    "plot",
    "quadrature",
    "regress",
    "resample",
    "restrict",
    "roots",
    "save",
    "smolyak",
    "sparse",
    "tabulate",
    "transform",
    "truncate",
]

# Pickles name a class by its module, so they must see the public one.
for _public in (Lattice, Piecewise, Regression, Series, Table):
    _public.__module__ = __name__
register_old_paths()
