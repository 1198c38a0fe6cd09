"""What to write in place of a term that is neither quadratic nor used in a convex way."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from fracmodel.frontends.cvx.internals import MulExpression

_SIGNS = (
    "Write abs(e) as 2 * u - e, with u >= 0, u >= e, u <= M * z and u <= e + M * (1 - z), for a "
    "boolean z and a bound M on abs(e)."
)
_PIECES = (
    "Write max(e) as a variable t, with t >= e, t <= e + M * (1 - z) and sum(z) == 1, for a "
    "boolean z and a bound M on the spread of e."
)
_NORM = "Write norm(e) as a variable t, with t >= 0 and t ** 2 == sum_squares(e)."
_PRODUCT = "Give a product a variable of its own, with bounds, as in t == x * y."
_OTHER = "Use it as CVXPY's DCP rules allow, or approximate it by a quadratic."


def remedy(term: Any) -> str:
    """One sentence of advice for this atom."""
    if isinstance(term, cp.abs | cp.norm1):
        return _SIGNS
    if isinstance(term, cp.max | cp.min | cp.maximum | cp.minimum | cp.norm_inf):
        return _PIECES
    if isinstance(term, cp.Pnorm) and term.original_p == 2:
        return _NORM
    is_power = isinstance(term, cp.Power) and term.p.value > 1 and term.p.value % 1 == 0
    is_product = isinstance(term, MulExpression | cp.Prod | cp.quad_over_lin | cp.QuadForm)
    return _PRODUCT if is_power or is_product else _OTHER
