"""`piecewise`: cutting a box until one small lattice resolves the function on every piece.

whole_box    tries `approximate` first, so that an easy function stays in one piece
refinement   the rounds: interpolate, check, cut what failed; and the reasons to give up
rounds       interpolates a batch of pieces, and estimates their errors
check        compares pieces with samples that did not shape them
cutting      where to cut a piece that failed: at an edge, or else in half
edges        locates a jump or a kink on a line
probe        samples a piece, clear of its margins and of points where f is not finite
pieces       the arrays that describe a batch of pieces
"""

from .interface import piecewise

__all__ = ["piecewise"]
