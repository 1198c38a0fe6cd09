"""The names that CVXPY does not export, and the ways to write into its objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.nonpos import Inequality
from cvxpy.constraints.zero import Equality
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats

__all__ = [
    "EQUALITIES",
    "AddExpression",
    "AffAtom",
    "Atom",
    "Concatenate",
    "DivExpression",
    "Equality",
    "Hstack",
    "Inequality",
    "Leaf",
    "MulExpression",
    "NegExpression",
    "Promote",
    "RealValued",
    "SolverStats",
    "Sum",
    "SuppFuncAtom",
    "Trace",
    "Vstack",
    "Wrap",
    "constant",
    "copied",
    "diag_mat",
    "diag_vec",
    "index",
    "next_id",
    "record_solve",
    "reserve_ids",
    "save_duals",
    "save_value",
    "settings",
    "special_index",
    "stored_value",
    "substituted",
    "weighted_entries",
]

EQUALITIES = (Equality, cp.Zero)


class RealValued(cp.real):  # type: ignore[misc]
    """The claim that an expression is real in value. Unlike `cp.real`, the parser checks it."""

    def is_complex(self) -> bool:
        return False


def settings(node: Any) -> list[Any]:
    """What a node's constructor takes after its arguments. CVXPY's own list has gaps."""
    if isinstance(node, cp.norm1 | cp.norm_inf):
        return [node.axis, node.keepdims]
    if isinstance(node, SuppFuncAtom):
        return [node._parent]
    if isinstance(node, cp.GeoMean):
        weights = np.zeros(node._keep.size, np.asarray(node.p).dtype)
        weights[node._keep] = node.p
        return [weights, node.max_denom, node.axis, node.keepdims]
    return list(node.get_data() or ())


def copied(node: Any, args: list[Any]) -> Any:
    """The node with other arguments."""
    if isinstance(node, cp.norm1 | cp.norm_inf | SuppFuncAtom):
        return type(node)(*args, *settings(node))
    if isinstance(node, cp.perspective):  # its arguments are s, and the variables of its function
        done = {id(old): new for old, new in zip(node.args, args, strict=True)} | {id(None): None}
        f, recession = (substituted(e, lambda _: None, done) for e in (node.f, node.f_recession))
        return cp.perspective(f, args[0], recession)
    return node.copy(args)


def constant(value: Any) -> Any:
    """A constant that keeps its real part. CVXPY drops one below 1e-5 beside a larger imaginary."""
    leaf = cp.Constant(value)
    if leaf.is_complex() and leaf.is_imag():
        leaf._imag = not abs(leaf.value.real).max()
    return leaf


def substituted(node: Any, change: Callable[[Any], Any], done: dict[int, Any]) -> Any:
    """A copy with `change(e)` for each outermost e where that is not None; else `node` itself."""
    waiting = [(node, False)]  # a stack, as an expression may be deeper than Python's recursion
    while waiting:
        part, has_args = waiting.pop()
        if has_args:
            args = [done[id(arg)] for arg in part.args]
            is_same = all(new is old for new, old in zip(args, part.args, strict=True))
            done[id(part)] = part if is_same else copied(part, args)
        elif id(part) not in done:
            if (changed := change(part)) is not None:
                done[id(part)] = changed
            else:
                waiting += [(part, True), *((arg, False) for arg in reversed(part.args))]
    return done[id(node)]


def weighted_entries(geo_mean: Any) -> Any:
    """Which entries of a geometric mean's argument have a weight that is not zero."""
    return geo_mean._keep


def stored_value(leaf: Any) -> Any:
    """The value of a constant or parameter, sparse if it is declared so."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def save_value(variable: Any, value: Any) -> None:
    """Set a variable as a solver does: the public setter would project or reject the value."""
    variable.save_value(value)


def save_duals(constraint: Any, dual_value: Any) -> None:
    """Make `constraint.dual_value` return `dual_value`; None clears it."""
    holders = constraint.dual_variables
    parts = dual_value if isinstance(dual_value, list | tuple) else [dual_value] * len(holders)
    for holder, part in zip(holders, parts, strict=False):
        holder.save_value(part)


def record_solve(problem: Any, status: str | None, value: float | None, stats: Any) -> None:
    """Set what a CVXPY problem reports. `unpack` would recompute the value and skip the stats."""
    problem._status, problem._value, problem._solver_stats = status, value, stats
    problem._solution = None


def next_id() -> int:
    """The number by which CVXPY will know the next variable or constraint."""
    return int(ID_COUNTER.count)


def reserve_ids(first_free: int) -> None:
    """Keep new variables apart from unpickled ones: each process counts from one again."""
    ID_COUNTER.count = max(ID_COUNTER.count, first_free)
