"""Ratios whose Newton steps are convex, under convex constraints.

With p and v standing for the two sides, the problem is to minimise p / v over a convex set. Scaled
by t = 1 / v (Charnes and Cooper, 1962; Schaible, 1974), that is one cone program, which takes the
place of all the Newton steps and has the set's directions to infinity as its points with t = 0.
"""

from fracmodel.backends.convex.lifting import Evaluator
from fracmodel.backends.convex.search import find_sign, solve
from fracmodel.backends.convex.shape import NotConvexError

__all__ = ["Evaluator", "NotConvexError", "find_sign", "solve"]
