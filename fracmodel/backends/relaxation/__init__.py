"""Any ratio of quadratics under any quadratic constraints, by semidefinite relaxation.

Minimise top.Z subject to bottom.Z = 1, where Z stands for zz'. Products of constraints tighten
that (Sherali and Adams, 1990; Sturm and Zhang, 2003), and a limited number of cuts split what is
still open. Points come from Z by decomposition, rounding and descent; bounds from checked duals.
"""

from fracmodel.backends.relaxation.lifting import signed_root
from fracmodel.backends.relaxation.search import find_sign, solve

__all__ = ["find_sign", "signed_root", "solve"]
