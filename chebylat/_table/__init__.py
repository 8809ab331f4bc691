"""Tables, which give up a series' last digits for a cost per point that no degree changes."""

from .table import Table, tabulate

__all__ = ["Table", "tabulate"]
