"""Each atom has CVXPY's domain on every route: restore a lost one, and warn of a surprise."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import atoms
from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.printing import describe
from fracmodel.frontends.cvx.spelling import Speller
from fracmodel.linalg.arrays import ROUNDING
from fracmodel.model.program import Program
from fracmodel.model.rows import Rows

# An entry of a logarithm or a power: the atom's `id`, and which of how many entries it is.
Mark = tuple[int, int, int]


def lost(
    functions: Iterable[Any], kept: set[Mark], conic: Iterable[Any], speller: Speller
) -> list[Any]:
    """The logarithms and powers with an entry that neither a term nor a cone holds to its domain.

    A weight of zero does that, and so does an index. The cones of a whole power do not count: they
    imply that its base is not negative, but have no multipliers to prove it with.
    """
    whole = {key for key, i, n in kept if not i and all((key, k, n) in kept for k in range(n))}
    found = [node for node in functions if id(node) not in whole and _is_marked(node)]
    in_cones = set(map(id, atoms.nodes_of(conic))) if found else set()
    return [node for node in found if id(node) not in in_cones or _affine_base(node, speller)]


def _affine_base(node: Any, speller: Speller) -> Polynomial | None:
    """The base of a whole power that needs a sign, such as x**3, if that is affine."""
    p = float(node.p.value) if isinstance(node, cp.Power) else 0.0
    if not (p > 2 and p.is_integer() and atoms.needs_a_sign(p)):
        return None
    base = speller.value(node.args[0])
    return base if isinstance(base, Polynomial) and base.degree == 1 else None


def _is_marked(node: Any) -> bool:
    if isinstance(node, cp.Power):
        return bool(node.p.value != -1 and atoms.needs_a_sign(float(node.p.value)))
    return isinstance(node, cp.log)


def surprise(nodes: Iterable[Any], stated: Callable[[], Program], speller: Speller) -> str:
    """The warning, if a whole power such as x**3 excludes values that the bounds allow."""
    for node in nodes:
        if (base := _affine_base(node, speller)) and _may_be_negative(base, stated()):
            p = float(node.p.value)
            spelling = "x * x**2" if p == 3 else "it as a product of x, x**2, x**4 and so on"
            return (
                f"{describe(node)} is defined only where its base is at least zero, as in CVXPY, "
                "and so the rest of the variables' range is left out. For the polynomial "
                f"x**{p:g}, write {spelling}. To confirm the domain, bound the base below by zero."
            )
    return ""


def _may_be_negative(base: Polynomial, program: Program) -> bool:
    """Whether some entry is negative in the box of the bounds, and no one row rules that out."""
    rows, affine = Rows(program), Assembler(program.size).rows(base, False, None)
    G = sp.csr_array(affine.G)
    G.eliminate_zeros()
    ends = np.where(G.data > 0, rows.lower[G.indices], rows.upper[G.indices])
    least = sp.csr_array((G.data * ends, G.indices, G.indptr), G.shape).sum(axis=1) + affine.h
    open_ = np.flatnonzero(least < -ROUNDING * abs(affine.h))
    limits = rows.G[rows.is_linear], rows.h[rows.is_linear]
    for i in open_:  # the row -g'x + c <= 0 gives g'x + h >= c + h
        is_alike = abs(limits[0] + G[np.full(limits[1].size, i)]).sum(axis=1) == 0
        if not (limits[1][is_alike] + affine.h[i] >= 0).any():
            return True
    return False
