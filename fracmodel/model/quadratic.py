"""Quadratics given by their coefficients, and the constraints and ratios built from them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from fracmodel.linalg.arrays import Array, Matrix, dot, with_border
from fracmodel.linalg.symmetric import Dense, Symmetric, combine, symmetric, zero
from fracmodel.model.errors import DataError, ModelError, NotQuadraticError
from fracmodel.model.factored import Factored
from fracmodel.model.inputs import as_array, as_symmetric, is_stacked
from fracmodel.model.labels import Labels, labels_of_vector, match, permuted, square_in_order

if TYPE_CHECKING:
    from fracmodel.model.quadratic_stack import QuadraticStack

_MIXED = (
    "It cannot be mixed with CVXPY or SymPy expressions, whose variables cannot be matched with "
    "its x. Write the whole model in one of them."
)


class _NotANumber(ModelError, TypeError):
    """What `float` must raise, and what a mistake in a model must raise."""


class Quadratic:
    """The function x'Ax + f'x + c; with complex data, x^H A x + Re(f^H x) + c.

    `A` is an array, a sparse matrix, a `LinearOperator`, or None for an affine function. Arrays
    are copied and `A` is symmetrised. Quadratics support `+`, `-`, scalar `*`, `/`, `<=`, `>=`
    and `==`, and `q(x)` is the value at a point. pandas data are aligned by their labels.

    For `solve_batch`, any of A, f and c, or a number in the arithmetic, may have an extra first
    axis, with an entry for each member of the batch.
    """

    _factored: Factored | None
    __slots__ = ("_A", "_c", "_f", "_factored", "_labels")
    __array_ufunc__ = None  # so that NumPy scalars defer to the operators below

    def __new__(cls, A: Any = None, f: Any = None, c: Any = 0.0) -> Quadratic:
        return object.__new__(_stack_type() if is_stacked(A, f, c) else cls)

    def __init__(self, A: Any, f: Any = None, c: Any = 0.0) -> None:
        A, labels = square_in_order(A)
        self._labels, order = match(labels, labels_of_vector(f), "A and f")
        linear = None if f is None else as_array(f, "f")
        if linear is not None and order is not None and linear.size == order.size:
            linear = linear.ravel()[order]
        if A is not None:
            matrix = symmetric(as_symmetric(A, "A"))
        elif linear is not None and linear.size:
            matrix = zero(linear.size)
        else:
            raise DataError("a Quadratic needs A or f, to know the number of variables.")
        n = matrix.order
        if A is None and linear is not None and max(linear.shape, default=1) != n:
            raise DataError(f"f has shape {linear.shape}, but must be a vector.")
        if linear is None or (linear.ndim == 0 and linear == 0):
            linear = np.zeros(n)
        if linear.size != n or max(linear.shape, default=1) != n:
            raise DataError(f"f has shape {linear.shape}, but A is {n} x {n}: f needs {n} entries.")
        self._A, self._f, self._c = matrix, linear.ravel(), _real_scalar(c, "c")
        for array in (matrix.data, self._f):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False  # factorisations are cached by identity

    @property
    def A(self) -> Matrix:
        """The symmetric matrix of the quadratic term."""
        return self._A.data

    @property
    def matrix(self) -> Symmetric:
        """`A` with the methods of its storage, for the library's own use."""
        return self._A

    @property
    def f(self) -> Array:
        """The vector of the linear term."""
        return self._f

    @property
    def c(self) -> float:
        """The constant term."""
        return self._c

    @property
    def size(self) -> int:
        """The number of variables."""
        return self._f.size

    @property
    def factored(self) -> Factored | None:
        """The expression, for the library's own use, if this was read from one about an origin."""
        return getattr(self, "_factored", None)

    @property
    def labels(self) -> Labels:
        """The pandas label of each variable, or None if the data had none."""
        return getattr(self, "_labels", None)

    def __call__(self, x: Any) -> float:
        if type(x) is not np.ndarray:
            order = match(self.labels, labels_of_vector(x), "the Quadratic and the point")[1]
            x = np.asarray(x) if order is None else np.ravel(x)[order]
        x = x.ravel()
        half = self._A.dot(x) + self._f
        if half.dtype.kind == "c" or x.dtype.kind == "c":
            return float(np.vdot(x, half).real) + self._c
        return dot(x, half) + self._c

    def magnitude(self, x: Array) -> float:
        """The size of the terms that make up the value at a real x, for the library's own use."""
        curved = np.maximum(abs(self._A.diagonal_sizes * x), abs(self._A.dot(x)))
        return dot(abs(x), curved + abs(self._f)) + abs(self._c)

    def __repr__(self) -> str:
        return f"Quadratic(n={self._f.size}, A={type(self.A).__name__}, c={self._c:g})"

    def __add__(self, other: Any) -> Quadratic:
        if isinstance(other, Quadratic):
            terms = aligned([self, other])
            return labelled(weighted_sum((1.0, q) for q in terms), terms[0].labels)
        if not is_numeric(other):
            return NotImplemented
        if _is_several(other):
            return _stack_type().of(constant(self.size, 1.0), other) + self
        c = self._c + _real_scalar(other, "a term added to a Quadratic")
        return labelled(form(self._A, self._f, c), self.labels)

    __radd__ = __add__

    def __neg__(self) -> Quadratic:
        return self * -1.0

    def __sub__(self, other: Any) -> Quadratic:
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> Quadratic:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Quadratic:
        if isinstance(other, Quadratic):
            raise NotQuadraticError(f"{self} * {other}: a Quadratic takes scalar factors only.")
        if not is_numeric(other):
            return NotImplemented
        if _is_several(other) or isinstance(self, _stack_type()):
            return _stack_type().of(self, other)
        factor = _real_scalar(other, "a factor of a Quadratic")
        return labelled(weighted_sum([(factor, self)]), self.labels)

    __rmul__ = __mul__

    def __pow__(self, exponent: Any) -> Quadratic:
        raise NotQuadraticError(
            f"{self} ** {exponent}: a Quadratic has no powers. For (a'x)^2, write "
            "Quadratic(np.outer(a, a)). For a square root, write the model in CVXPY or SymPy."
        )

    def __truediv__(self, other: Any) -> Quadratic | Ratio:
        if isinstance(other, Quadratic):
            return Ratio(self, other)
        return self.__mul__(_reciprocal(other))

    def __rtruediv__(self, other: Any) -> Ratio:
        return Ratio(constant(self.size, 1.0) * _numbers(other, "a numerator"), self)

    def __le__(self, other: Any) -> Constraint:
        if isinstance(other, Fractional):
            return NotImplemented
        return Constraint(self._idle() if _equals(other, np.inf) else self - other, equality=False)

    def __ge__(self, other: Any) -> Constraint:
        return (-self).__le__(-other)

    def __eq__(self, other: object) -> Constraint:  # type: ignore[override]
        if not (isinstance(other, Quadratic) or is_numeric(other)):
            return NotImplemented
        return Constraint(self - other, equality=True)

    def __lt__(self, other: Any) -> Constraint:
        raise ModelError("a strict inequality has no boundary to hold an optimum. Use <= or >=.")

    def __float__(self) -> float:  # how CVXPY tries to make a constant of it
        raise _NotANumber(f"a Quadratic is not a number; its value at a point is q(x). {_MIXED}")

    def _idle(self) -> Quadratic:
        """The form of a constraint that holds everywhere."""
        return constant(self.size, -1.0)

    __gt__ = __lt__
    __hash__ = object.__hash__


@dataclass(eq=False)
class Constraint:
    """`form == 0` if `equality`, else `form <= 0`. A solve sets `dual_value`."""

    form: Quadratic
    equality: bool
    dual_value: float | None = None

    def __len__(self) -> int:
        return 1

    def __bool__(self) -> bool:
        raise ModelError(
            "a constraint has no truth value, so `a <= q <= b` would lose one side. "
            "Write two constraints: [a <= q, q <= b]."
        )


class Fractional(ABC):
    """A sum of `ratios` of `Quadratic`s. It can be added to, scaled by numbers, and compared."""

    __array_ufunc__ = None

    @property
    @abstractmethod
    def ratios(self) -> tuple[Ratio, ...]:
        """The terms."""

    def __call__(self, x: Any) -> float:
        return sum(r.numerator(x) / r.denominator(x) for r in self.ratios)

    def __float__(self) -> float:
        return float(self.ratios[0].numerator)

    def __add__(self, other: Any) -> Fractional:
        tops = {r.denominator: r.numerator for r in self.ratios}
        if isinstance(other, Quadratic):
            other = Ratio(other, constant(other.size, 1.0))
        if not isinstance(other, Fractional):
            other = Ratio((first := self.ratios[0].denominator) * other, first)
        for r in other.ratios:
            top = tops.get(r.denominator)
            tops[r.denominator] = r.numerator if top is None else top + r.numerator
        return _sum_of([Ratio(top, bottom) for bottom, top in tops.items()])

    def __mul__(self, other: Any) -> Fractional:
        factor = _numbers(other, "a factor of a ratio")
        return _sum_of([Ratio(r.numerator * factor, r.denominator) for r in self.ratios])

    def __neg__(self) -> Fractional:
        return self * -1.0

    def __sub__(self, other: Any) -> Fractional:
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> Fractional:
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> Fractional:
        return self.__mul__(_reciprocal(other))

    def __le__(self, other: Any) -> Constraint | RatioConstraint:
        if _equals(other, np.inf):
            return Constraint(self.ratios[0].numerator._idle(), equality=False)
        return self._compared(other, equality=False)

    def __ge__(self, other: Any) -> Constraint | RatioConstraint:
        return (-self).__le__(-other)

    def __eq__(self, other: object) -> RatioConstraint:  # type: ignore[override]
        if not (isinstance(other, Quadratic | Fractional) or is_numeric(other)):
            return NotImplemented
        return self._compared(other, equality=True)

    def _compared(self, other: Any, equality: bool) -> RatioConstraint:
        if isinstance(other, Quadratic | Fractional) or _is_several(other):
            return RatioConstraint(self - other, 0.0, equality)
        return RatioConstraint(self, _real_scalar(other, "the limit of a ratio"), equality)

    __radd__, __rmul__, __hash__ = __add__, __mul__, object.__hash__
    __lt__ = __gt__ = Quadratic.__lt__


@dataclass(frozen=True, eq=False)
class Ratio(Fractional):
    """A quotient of two `Quadratic`s."""

    numerator: Quadratic
    denominator: Quadratic

    @property
    def ratios(self) -> tuple[Ratio, ...]:
        return (self,)


@dataclass(frozen=True, eq=False)
class RatioSum(Fractional):
    """Ratios with different denominators."""

    terms: tuple[Ratio, ...]

    @property
    def ratios(self) -> tuple[Ratio, ...]:
        return self.terms


@dataclass(eq=False)
class RatioConstraint:
    """`side == limit` if `equality`, else `side <= limit`. A solve sets `dual_value`."""

    side: Fractional
    limit: float
    equality: bool
    dual_value: float | None = None
    __bool__ = Constraint.__bool__


def _sum_of(ratios: list[Ratio]) -> Fractional:
    return RatioSum(tuple(ratios)) if ratios[1:] else ratios[0]


def form(A: Symmetric, f: Array, c: float) -> Quadratic:
    """A `Quadratic` over data known to be finite, symmetric and ours; no copy and no check."""
    q = object.__new__(Quadratic)
    q._A, q._f, q._c = A, f, float(c)
    return q


def with_factors(q: Quadratic, factored: Factored | None) -> Quadratic:
    """A new q that remembers its expression, which may differ from it by a constant."""
    q._factored = factored
    return q


def expanded(A: Symmetric, factored: Factored) -> Quadratic:
    """An expression multiplied out, each coefficient rounded once. A is its matrix."""
    return with_factors(form(A, factored.slope().head, factored.value()), factored)


def constant(n: int, c: float) -> Quadratic:
    """The constant function c of n variables."""
    return form(zero(n), np.zeros(n), c)


def weighted_sum(terms: Iterable[tuple[float, Quadratic]]) -> Quadratic:
    """The sum of weight times quadratic."""
    terms = list(terms)
    if len(sizes := {q.f.size for _, q in terms}) > 1:
        raise DataError(f"Quadratics of different sizes, {sorted(sizes)}, cannot be combined.")
    return form(
        combine((w, q.matrix) for w, q in terms),
        np.asarray(sum(w * q.f for w, q in terms)),
        sum(w * q.c for w, q in terms),
    )


def aligned(quadratics: Iterable[Quadratic]) -> list[Quadratic]:
    """The same functions with their variables in the order of the first that has labels."""
    found, labels = [], None
    for q in quadratics:
        labels, order = match(labels, q.labels, "two Quadratics")
        if order is not None:
            q = form(symmetric(permuted(q.A, order)), q.f[order], q.c)
        found.append(q)
    if labels is None:
        return found
    return [labelled(form(q.matrix, q.f, q.c), labels) for q in found]


def is_constant(q: Quadratic) -> bool:
    """Whether q has no term in x."""
    return q.matrix.is_zero and not q.f.any()


def product(a: Quadratic, b: Quadratic) -> Quadratic | None:
    """The product of real quadratics, or None if its degree is above two."""
    for number, other in ((a, b), (b, a)):
        if is_constant(number):
            return other if number.c == 1 else other * number.c
    if not (a.matrix.is_zero and b.matrix.is_zero):
        return None
    half = np.outer(a.f, b.f / 2)
    return form(Dense(half + half.T), a.c * b.f + b.c * a.f, a.c * b.c)


def shifted(q: Quadratic, origin: Array) -> Quadratic:
    """The real quadratic d -> q(origin + d)."""
    Ax = q.matrix.dot(origin)
    return form(q.matrix, q.f + 2 * Ax, dot(origin, Ax + q.f) + q.c)


def bordered(q: Quadratic) -> Array:
    """The dense M with q(x) = z'Mz for z = (x, 1)."""
    return with_border(q.matrix.toarray(), q.f, q.c)


def is_numeric(value: Any) -> bool:
    """Whether a value can meet a `Quadratic` in arithmetic. An expression raises `ModelError`."""
    if isinstance(value, Number | np.ndarray | np.generic) or getattr(value, "is_number", False):
        return True
    if type(value).__module__.startswith(("cvxpy.", "sympy.")):
        raise ModelError(f"a Quadratic has its own variable. {_MIXED}")
    return False


def _equals(value: Any, number: float) -> bool:
    return is_numeric(value) and np.size(value) == 1 and bool(value == number)


def labelled(q: Quadratic, labels: Labels) -> Quadratic:
    """A new q, given these labels."""
    q._labels = labels
    return q


@cache
def _stack_type() -> type[QuadraticStack]:
    from fracmodel.model.quadratic_stack import QuadraticStack  # a subclass, so it imports this

    return QuadraticStack


def _is_several(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and value.size != 1


def _numbers(value: Any, name: str) -> Any:
    return value if _is_several(value) else _real_scalar(value, name)


def _reciprocal(value: Any) -> Any:
    if _is_several(value):
        return 1 / np.where(value == 0, np.nan, value)
    divisor = _real_scalar(value, "a divisor")
    if divisor == 0:
        raise DataError("a Quadratic cannot be divided by zero.")
    return 1 / divisor


def _real_scalar(value: Any, name: str) -> float:
    array = as_array(value, name)
    if array.size != 1:
        raise DataError(f"{name} must be one number, not an array of shape {array.shape}.")
    number = complex(array.item())
    if abs(number.imag) > 1e-10 * abs(number.real):  # more than a Hermitian form's rounding
        raise DataError(f"{name} must be real, not {number}.")
    return number.real
