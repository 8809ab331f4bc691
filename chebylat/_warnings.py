"""The category of the package's warnings about accuracy."""


class AccuracyWarning(UserWarning):
    """A result was returned, but may be inaccurate. The message has the cause and the remedy.

    Examples:
        >>> import warnings
        >>> line, ends = cl.cartesian(4, 1), cl.pde.Dirichlet(0.0)
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     u = cl.pde.solve(line, lambda x: jnp.sin(9 * x[0]), ends)
        >>> print(caught[0].category.__name__)
        AccuracyWarning
    """

    # Pickles and messages name a class by its module, so they must see the public one.
    __module__ = "chebylat"
