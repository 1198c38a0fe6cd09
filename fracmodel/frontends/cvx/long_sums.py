"""Long sums that would fill a matrix in, each as a variable of our own and an equality.

Written out, x - mean(x) and cumsum(x) have n^2 coefficients. With m == mean(x) they have 2n.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.affine_rules import running_order

# Up to this length, the dense matrix costs less than the equality does.
LONG = 1000
_STACKS = (internals.Hstack, internals.Vstack, internals.Concatenate)


def repeats(node: Any, child: Any) -> bool:
    """Whether each entry of the child may enter very many entries of the node."""
    return bool(node.size > LONG * child.size) and type(node) not in _STACKS


def definition(node: Any) -> tuple[Any, Any] | None:
    """A variable for a long affine sum or running sum, and its equality. None for anything else."""
    try:
        is_running = type(node) is cp.cumsum
        is_long = (len(running_order(node)[0]) if is_running else _terms(node)) > LONG
        if not (is_long and _is_linear(node) and node.variables() and node.is_affine()):
            return None
    except RecursionError:
        return None
    total = cp.Variable(node.shape, complex=node.is_complex())
    if not is_running:
        return total, total == node
    sources, targets = running_order(node)
    shape, ones = (node.size,) * 2, np.ones(node.size)
    own = sp.csr_array((ones, (sources.ravel(), targets.ravel())), shape)
    last = sp.csr_array(
        (ones[: sources[1:].size], (sources[1:].ravel(), targets[:-1].ravel())), shape
    )
    return total, (own - last) @ cp.vec(total, order="F") == cp.vec(node.args[0], order="F")


def _is_linear(node: Any) -> bool:
    """By the kinds of atom alone, so that CVXPY is never asked about a quad_form."""
    if isinstance(node, internals.Leaf) or not node.variables():
        return True
    return isinstance(node, internals.AffAtom) and all(map(_is_linear, node.args))


def _terms(node: Any) -> float:
    """About how many entries of variables an entry of the expression holds."""
    if isinstance(node, internals.Leaf):
        return float(isinstance(node, cp.Variable))
    terms = sum(map(_terms, node.args))
    if isinstance(node, internals.Sum | cp.Trace):
        terms *= node.args[0].size / max(node.size, 1)
    elif type(node) is internals.MulExpression and node.args[0].ndim:
        terms *= node.args[0].shape[-1]
    return float(min(terms, sum(variable.size for variable in node.variables())))
