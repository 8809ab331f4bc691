"""Rough inverses of an equation's operator. They decide how fast a solver is, never its result."""
