"""The conditions of rules that only the numbers can settle: being real, and never negative.

They are tested once, about the origin x = 0, so that rounding cannot make a model read one way
there and another way about a different point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import LinearOperator

from fracmodel.frontends import roots
from fracmodel.frontends.cvx import internals, maps
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.values import BadCovariance, Fraction, Refusal, Value, describe
from fracmodel.linalg.arrays import Matrix, scatter
from fracmodel.linalg.rounded import is_hermitian
from fracmodel.model.errors import ModelError

# What `roots.ROUNDING` becomes once any of the data were computed in single precision.
SINGLE_ROUNDING = 1e-5


class Guards:
    """Tests on polynomials of `size` coordinates, which forgive relative errors of `rounding()`."""

    def __init__(self, size: int, rounding: Callable[[], float]) -> None:
        self._assembler, self._rounding = Assembler(size), cache(rounding)
        self.refused_roots: list[Any] = []
        self.kept_domains: set[tuple[int, int, int]] = set()  # the marks that reached a term

    def check(self, node: Any, args: Sequence[Value]) -> None:
        """Raise unless the rule for this atom is exact on these arguments."""
        kinds = type(node).__mro__  # several times faster than isinstance on CVXPY's classes
        if internals.RealValued in kinds:
            self.require_real(node.args[0], args[0])
        elif internals.DivExpression in kinds:
            self.require_real(node.args[1], args[1])
        elif cp.Power in kinds and abs(args[1].item()) == 0.5:
            radicands = [args[0].top.value] if isinstance(args[0], Fraction) else args[:1]
            if not all(self.is_nonnegative(p, roots.ROUNDING) for p in radicands):
                self.refused_roots.append(node)
                why = "is not the square root of a quadratic that is never negative"
                p, advice = radicands[0], indefinite_covariance(node)
                is_form = isinstance(p, Polynomial) and p.linear is None and not p.constant.any()
                raise (BadCovariance if advice and is_form else Refusal)(why + advice)
        elif cp.abs in kinds and isinstance(p := args[0], Polynomial):
            plain = p.degree < 2 or not p.is_complex
            if not (plain or (self.is_real(p) and self.is_nonnegative(p))):
                raise Refusal(
                    "is the modulus of a complex quadratic. For its real part, write cp.real"
                )

    def require_real(self, node: Any, value: Value) -> None:
        """Raise `ModelError` if a polynomial, or the numerator of a ratio, takes complex values."""
        p = value.top.value if isinstance(value, Fraction) else value
        if isinstance(p, Polynomial) and not self.is_real(p):
            raise ModelError(
                f"{describe(node)} is not real in value, so it cannot be ordered. A form "
                "z.H @ A @ z is real when A is Hermitian. For the real part, write cp.real(...)."
            )

    def is_real(self, p: Polynomial) -> bool:
        """Whether the imaginary part of every entry is rounding."""
        if not p.is_complex:
            return True
        return all(self._is_real_entry(p.take(np.array([i]))) for i in range(p.size))

    def _is_real_entry(self, p: Polynomial) -> bool:
        real, imag = (self._assembler.quadratic(part) for part in (p.real(), p.imag()))
        # Terms may cancel in f and c, so those are measured against the terms and not their sum.
        A, f, c = _largest(real.A), abs(real.f).max(), abs(real.c)
        for weights, left, right in p.products:
            weight, sizes = _largest(weights), [abs(side.constant).max() for side in (left, right)]
            slopes = [_largest(s.linear.matrix) if s.linear else 0.0 for s in (left, right)]
            f = max(f, weight * slopes[0] * sizes[1], weight * slopes[1] * sizes[0])
            c = max(c, weight * sizes[0] * sizes[1])
        c = max(c, f * f / A if A else 0.0)
        found = np.array([_largest(imag.A), abs(imag.f).max(), abs(imag.c)])
        return bool((found <= self._rounding() * np.array([A, f, c])).all())

    def is_nonnegative(self, p: Value, tolerance: float | None = None) -> bool:
        """Whether every entry is a polynomial that is never negative."""
        if not isinstance(p, Polynomial):
            return False
        p = p.real()
        squares = all(left is right and _least(W) >= 0 for W, left, right in p.products)
        if squares and p.linear is None and p.constant.min() >= 0:
            return True
        entries = (self._assembler.quadratic(p.take(np.array([i]))) for i in range(p.size))
        tolerance = tolerance or self._rounding()
        return p.degree == 2 and all(roots.is_nonnegative(q, tolerance) for q in entries)


def indefinite_covariance(node: Any) -> str:
    """A sentence on the first matrix in it that is a covariance but for its eigenvalues."""
    try:
        leaves = [*node.constants(), *node.parameters()]
    except RecursionError:
        return ""
    for A in filter(is_hermitian, map(internals.stored_value, leaves)):
        least, *_, largest = eigvalsh(A.astype(np.result_type(A, float)))
        if least < -roots.ROUNDING * largest < 0 and A.diagonal().real.min() >= 0 < A.trace().real:
            return (
                f". Its matrix's least eigenvalue is {least:.3g}, and its largest {largest:.3g}. "
                "If it is a covariance, set the negative ones to zero"
            )
    return ""


def _least(M: maps.Map) -> float:
    return 0.0 if M is None else float(M.min())


def _largest(M: Matrix) -> float:
    """The largest entry in magnitude; if M is factored, that of its product with a vector."""
    if isinstance(M, LinearOperator):
        return float(abs(M @ scatter(M.shape[0])).max())
    return 1.0 if M is None else float(abs(maps.stored(M)).max(initial=0.0))
