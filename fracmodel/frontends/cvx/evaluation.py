"""CVXPY expressions evaluated by each atom's own `numeric`, with a running error bound.

No variable's `value` is touched, nothing recurses, and no rule of the parser is used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import atoms, constants, internals
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.printing import describe, place_of
from fracmodel.linalg.arrays import EPS, ROUNDING, THREADED_SIZE, Array, times, to_dense
from fracmodel.linalg.cones import Exponential, PowerCone
from fracmodel.model.evaluation import Evaluation, Measured, Residual, divided, propagated

_DIFFERENCES = (internals.Inequality, cp.NonPos, *internals.EQUALITIES)
_TAKE_SPARSE = (internals.MulExpression, cp.QuadForm)
_BILINEAR = (internals.MulExpression, cp.QuadForm, cp.kron, cp.conv, cp.convolve)
_KEEP_SIZES = (internals.NegExpression, cp.real, cp.imag, cp.conj)


_Function = Callable[[list[Any]], Any]


class Evaluator:
    """Expressions and constraints over a layout. The value of a constraint is its residual.

    Values are by the `id` of their node. They are for the data as of the last `load`.
    """

    def __init__(self, roots: Iterable[Any], layout: Layout) -> None:
        self._layout, self._data = layout, dict[int, Any]()
        self._repairs: Mapping[int, Array] = {}
        self._variables: list[Any] = []
        self._fixed: list[Any] = []
        self._steps: list[tuple[int, Any, _Function, list[int], Any]] = []
        self._has_sparse = False
        varies: dict[int, bool] = {}
        pending = list(roots)
        while pending:
            if (key := id(node := pending[-1])) in varies:
                pending.pop()
            elif not node.args:
                varies[key] = cp.Variable in type(node).__mro__
                (self._variables if varies[key] else self._fixed).append(pending.pop())
            elif waiting := [arg for arg in node.args if id(arg) not in varies]:
                pending += waiting
            else:
                args, is_cone = list(map(id, node.args)), cp.Constraint in type(node).__mro__
                varies[key] = is_cone or any(map(varies.get, args))
                if varies[key]:
                    shape = None if is_cone else node.shape
                    self._steps.append((key, node, _function(node, shape, layout), args, shape))
                else:
                    self._fixed.append(node)
                pending.pop()

    @property
    def atoms(self) -> list[Any]:
        """The nodes that depend on a variable, but for any in the function of a perspective."""
        return [step[1] for step in self._steps]

    def load(self, repairs: Mapping[int, Array]) -> Evaluator:
        """Take the present data, but for the matrices in `repairs`, by the `id` of their leaves."""
        self._data, self._repairs = {}, repairs
        return self

    def values(self, x: Array) -> dict[int, Any]:
        """Every node at x. NumPy's warnings are the caller's to silence."""
        known, slots = self._numbers().copy(), self._layout.slots
        for variable in self._variables:
            known[id(variable)] = slots[variable].value(x)
        for key, node, function, args, shape in self._steps:
            given = list(map(known.__getitem__, args))
            given = _as_taken(node, given) if self._has_sparse else given
            known[key] = _applied(node, function, shape, given)
        return known

    def estimates(self, x: Array, rtol: float, sizes: Array) -> dict[int, Measured]:
        """The same with errors, which are as for `Original.at`."""
        known = {key: Measured(v, rtol * _finite_size(v)) for key, v in self._numbers().items()}
        for variable in self._variables:
            slot = self._layout.slots[variable]
            known[id(variable)] = Measured(slot.value(x), rtol * abs(slot.value(sizes)))
        for key, node, function, args, shape in self._steps:
            given = [Measured(*_as_taken(node, known[arg])) for arg in args]
            value, error = _estimate(node, partial(_applied, node, function, shape), given)
            known[key] = Measured(value, error + ROUNDING * _finite_size(value))
        return known

    def _numbers(self) -> dict[int, Any]:
        if not self._data:
            data = dict(self._repairs)
            for node in self._fixed:
                if node.args:
                    data[id(node)] = constants.fold(node, [data[id(arg)] for arg in node.args])
                elif id(node) not in data:
                    value = internals.stored_value(node)
                    is_plain = type(value) is np.ndarray and value.dtype.char == "d"
                    data[id(node)] = value if is_plain else constants.snapshot(node, None)
            self._has_sparse = any(type(value) is not np.ndarray for value in data.values())
            self._data = data
        return self._data


class CvxpyOriginal:
    """An `Original` over the coordinates of a layout. Call `load` whenever data have changed."""

    def __init__(self, objective: Any, constraints: Sequence[Any], layout: Layout) -> None:
        self._objective, self._layout = objective, layout
        named: dict[int, tuple[str, Any]] = {}
        for i, constraint in enumerate(constraints):
            if constraint is not True:
                named.setdefault(id(constraint), (place_of(i, constraint), constraint))
        self._given = list(named.values())
        self._written = Evaluator([objective, *(c for _, c in self._given)], layout)
        self._repairs: Mapping[int, Array] = {}

    def load(self, repairs: Mapping[int, Array]) -> None:
        """As for `Evaluator`."""
        self._repairs = repairs
        if "_whole" in vars(self) and self._has_variable_exponent:
            del self._whole
        if "_whole" in vars(self):
            self._whole[1].load(repairs)

    def at(
        self, x: Array, rtol: float = ROUNDING, sizes: Array | None = None, quick: bool = False
    ) -> Evaluation:
        """See `Original`. A constraint that is listed twice counts once, and `True` not at all."""
        named, evaluator = self._whole
        sizes = abs(x) if sizes is None else sizes
        with np.errstate(all="ignore"):
            if quick:
                known = evaluator.values(x)
                top = known[id(self._objective)].item().real
                objective = Measured(top, rtol * abs(top))
                found = [_with_least_error(c, known, rtol) for _, c in named]
            else:
                estimates = evaluator.estimates(x, rtol, sizes)
                value, error = estimates[id(self._objective)]
                objective = Measured(value.item().real, error.item())
                found = [Measured(*map(_flat, estimates[id(c)])) for _, c in named]
            residuals = [
                Residual(name, value, error, type(c) in internals.EQUALITIES)
                for (name, c), (value, error) in zip(named, found, strict=True)
            ]
            for slot in self._layout.slots.values():
                if slot.attributes:
                    residuals += _numeric_limits(slot, x, rtol, sizes)
        return Evaluation(objective, residuals)

    @cached_property
    def _has_variable_exponent(self) -> bool:
        powers = (atom for atom in self._written.atoms if isinstance(atom, cp.Power))
        return any(isinstance(power.p, cp.Parameter) for power in powers)

    @cached_property
    def _whole(self) -> tuple[list[tuple[str, Any]], Evaluator]:
        """Every constraint with its name, those that are implied last, and their evaluator."""
        implied = [
            (f"the domain of {describe(atom)}", constraint)
            for atom in self._written.atoms
            for constraint in atoms.domain(atom)
        ]
        for slot in self._layout.slots.values():
            if slot.attributes:
                name = f"the declaration of {describe(slot.variable)}"
                implied += [(name, cone) for cone in slot.cones()]
        named, evaluator = self._given + implied, self._written
        if implied:
            evaluator = Evaluator([self._objective, *(c for _, c in named)], self._layout)
        return named, evaluator.load(self._repairs)


def _numeric_limits(slot: Any, x: Array, rtol: float, sizes: Array) -> list[Residual]:
    """A variable's signs and bounds."""
    limits = [(sign, 0.0) for sign in slot.signs()]
    for sign, bound in zip((-1.0, 1.0), slot.variable.bounds or (), strict=False):
        bound = bound.value if isinstance(bound, cp.Expression) else bound
        limits.append((sign, bound.toarray() if sp.issparse(bound) else bound))
    if not limits:
        return []
    value, entries = slot.value(x), slot.present()
    error = rtol * _flat(slot.value(sizes))[entries]
    name = f"a bound on the variable {slot.variable.name()}"
    return [Residual(name, _flat(sign * (value - at))[entries], error) for sign, at in limits]


def _finite_size(value: Any) -> Any:
    """An infinite limit is exact."""
    return abs(value) if sp.issparse(value) else np.where(np.isfinite(value), abs(value), 0.0)


def _flat(value: Any) -> Array:
    return np.asarray(value).ravel("F")


def _with_least_error(constraint: Any, known: dict[int, Any], rtol: float) -> Measured:
    """A residual, with the error of the first addend of its first side."""
    value, first = known[id(constraint)], constraint.args[0]
    size = known[id(first.args[0] if type(first) is internals.AddExpression else first)]
    is_alike = type(constraint) in _DIFFERENCES and type(size) is np.ndarray
    size = size.ravel("F") if is_alike and size.shape == value.shape else 0.0
    return Measured(value.ravel("F"), rtol * abs(size))


def _as_taken(node: Any, args: Iterable[Any]) -> list[Any]:
    """Arguments as arrays, which are sparse only if the atom takes them so."""
    keeps = type(node) in _TAKE_SPARSE
    return [(a if keeps else a.toarray()) if sp.issparse(a) else np.asarray(a) for a in args]


def _applied(node: Any, function: _Function, shape: Any, args: list[Any]) -> Array:
    """The function's value, in this shape if there is one."""
    try:
        value = np.asarray(function(args))
    except RecursionError:  # an atom asked for its type, which CVXPY caches: fill that from below
        for part in atoms.nodes_of(node.args):
            part.is_imag(), part.is_complex()
        value = np.asarray(function(args))
    except np.linalg.LinAlgError:  # a singular matrix
        value = np.array(np.nan)
    except (ValueError, TypeError, NotImplementedError, AssertionError, IndexError) as error:
        if all(np.isfinite(to_dense(arg)).all() for arg in args):
            raise atoms.cannot_take([node], error) from error
        value = np.array(np.nan)
    if value.shape == shape or shape is None:
        return value
    return np.asarray(value.reshape(shape) if value.size == node.size else np.full(shape, value))


def _estimate(node: Any, apply: _Function, args: list[Measured]) -> Measured:
    values, errors = [arg.value for arg in args], [arg.error for arg in args]
    if isinstance(node, internals.DivExpression):
        return divided(*args)
    if isinstance(node, _BILINEAR):  # |(a + e)(b + f) - ab| <= e (|b| + f) + |a| f
        (a, e), (b, f) = ((abs(value), error) for value, error in args)
        if isinstance(node, cp.QuadForm):
            slope = abs(values[1] @ values[0])
            return Measured(apply(values), np.sum(e * (2 * slope + b @ e) + a * (f @ a)))
        return Measured(apply(values), _sized(apply, e, b + f) + _sized(apply, a, f))
    if isinstance(node, cp.maximum | cp.minimum):  # also a bound for (a + b) / 2 +- |a - b| / 2
        return Measured(value := apply(values), reduce(np.maximum, errors, np.zeros(value.shape)))
    if isinstance(node, _KEEP_SIZES):
        return Measured(apply(values), errors[0])
    if type(node) in _DIFFERENCES:
        return Measured(value := apply(values), sum(errors) + np.zeros(value.shape))
    if isinstance(node, internals.AffAtom):  # the others add and move entries
        return Measured(apply(values), _sized(apply, *errors))
    return propagated(lambda moved: apply([np.asarray(arg) for arg in moved]), args)


def _sized(apply: _Function, *args: Any) -> Any:
    return abs(apply([arg if sp.issparse(arg) else np.asarray(arg) for arg in args]))


def _function(node: Any, shape: Any, layout: Layout) -> _Function:
    """The value of a node from those of its arguments. A constraint has no `shape`."""
    kind = type(node)
    if shape is None:
        return _difference if kind in _DIFFERENCES else partial(_excess, node)
    if 0 in shape:
        return lambda args: np.zeros(shape)
    if kind is internals.MulExpression and len(shape) == 1 and node.args[0].ndim == 2:
        return _matrix_product
    if kind is cp.QuadForm and node.args[1].shape[0] ** 2 >= THREADED_SIZE:
        return lambda args: np.sum(args[0].conj() * _matrix_product(args[::-1])).real
    if kind is cp.perspective:
        return partial(_perspective, node, layout)
    if kind is internals.SuppFuncAtom:  # it has no `numeric`, and solves a problem for its value
        return lambda args: internals.copied(node, [cp.Constant(args[0])]).value
    exact = atoms.unrounded(node) if "approx_error" in vars(node) else node
    return exact.numeric  # type: ignore[no-any-return]


def _difference(args: list[Any]) -> Any:
    return args[0] - args[1] if len(args) == 2 else args[0]


def _matrix_product(args: list[Any]) -> Any:
    """On SciPy's BLAS, for the reason given at `times`."""
    return times(*args) if type(args[1]) is np.ndarray else args[0] @ args[1]


def _perspective(node: Any, layout: Layout, args: list[Any]) -> Any:
    """s f(x / s), and at s = 0 the recession function or else the limit. CVXPY's sets variables."""
    s, f = args[0].item(), node.f
    if s < 0:
        return np.nan
    if s == 0 and node.f_recession is not None:
        s, f = 1.0, node.f_recession
    s = s or EPS**2 * (max(abs(arg).max() for arg in args) or 1.0)
    x = np.zeros(layout.size)
    for variable, value in zip(node.args[1:], args[1:], strict=True):
        slot = layout.slots[variable]
        x[slot.columns] = slot.coordinates(value / s)
    return s * Evaluator([f], layout).values(x)[id(f)]


def _excess(constraint: Any, args: list[Any]) -> Any:
    """How far the arguments are outside each cone. CVXPY's `residual` would solve a problem."""
    if isinstance(constraint, cp.NonNeg):
        return -args[0]
    if isinstance(constraint, cp.FiniteSet):
        return abs(args[0][..., None] - args[1]).min(axis=-1)
    if isinstance(constraint, cp.PSD):
        return -np.linalg.eigvalsh(args[0] + args[0].mT.conj())[..., 0] / 2
    if isinstance(constraint, cp.SOC):
        axis = constraint.axis if args[1].ndim == 2 else None
        return np.linalg.norm(args[1], axis=axis) - args[0]
    if isinstance(constraint, cp.PowConeND):
        W, axis = args[0], constraint.axis
        mean = (np.maximum(W, 0.0) ** constraint.alpha.value).prod(axis=axis)
        return np.maximum(abs(args[1]) - mean, -W.min(axis=axis))
    triples = np.column_stack([_flat(arg) for arg in args])
    if isinstance(constraint, cp.ExpCone):
        return Exponential(len(triples), 3).excess(triples)
    if isinstance(constraint, cp.PowCone3D):
        return PowerCone(len(triples), 3, tuple(_flat(constraint.alpha.value))).excess(triples)
    raise NotImplementedError("it has no residual in closed form")
