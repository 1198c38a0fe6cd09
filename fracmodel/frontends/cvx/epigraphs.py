"""Convex and concave atoms that have no node, and cone constraints, as cones in the graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.builder import Builder, negative
from fracmodel.frontends.cvx import polynomial
from fracmodel.frontends.cvx.cones import compile_cones
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.lowering import affine, scalars, vector
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg.cones import Nonnegative, Zero, cone_blocks
from fracmodel.model.errors import NotConvexError, NotQuadraticError
from fracmodel.model.graph import DEFINITION


class ConeBlock:
    """What CVXPY makes of an atom's epigraph or hypograph, or of a constraint.

    Its cones are over the real coordinates of the arguments that vary, and then `width` variables
    of our own, which start with the atom's value.
    """

    def __init__(self, node: Any, varies: Sequence[bool]) -> None:
        self._node, self._varies = node, varies
        self._is_atom = not isinstance(node, cp.Constraint)
        coordinates, args = [], []
        for arg, is_varying in zip(node.args, varies, strict=False):
            parts = [cp.Variable(arg.shape) for _ in range(is_varying * (1 + arg.is_complex()))]
            coordinates += parts
            args.append(arg if not parts else parts[0] + 1j * parts[1] if parts[1:] else parts[0])
        self._inputs = sum(each.size for each in coordinates)
        try:
            constraint = copy = node.copy(args)
            if self._is_atom:
                self._sign = int(copy.is_convex()) - int(copy.is_concave())
                if not self._sign or any(varies[len(node.args) :]):
                    raise NotConvexError("it is neither convex nor concave")
                coordinates.append(value := cp.Variable(node.shape))
                constraint = self._sign * (copy - value) <= 0
            G, self._cones = compile_cones(Layout(coordinates), [constraint])
        except (NotConvexError, ValueError, TypeError, NotImplementedError, cp.DCPError):
            raise no_node(node) from None
        self._G = sp.csr_array(G)
        self.width = G.shape[1] - 1 - self._inputs

    def add_to(
        self, builder: Builder, args: Sequence[Polynomial], first: int, source: int = DEFINITION
    ) -> Polynomial:
        """Add the cones, with our variables from column `first` on, and return the atom's value."""
        parts = []
        for arg, p, is_varying in zip(self._node.args, args, self._varies, strict=False):
            if is_varying:
                p = affine(builder, p)
                parts += [p.real(), p.imag()] if arg.is_complex() else [p.real()]
        if self.width:
            columns = np.arange(first, first + self.width)
            parts.append(Polynomial(np.zeros(self.width), LinearMap(None, columns)))
        forms = scalars(builder, polynomial.stack([*parts, Polynomial(np.ones(1))]).mapped(self._G))
        for cone, rows in cone_blocks(self._cones):
            if isinstance(cone, Zero):
                for form in forms[rows]:
                    builder.constrain(negative(form), not isinstance(cone, Nonnegative), DEFINITION)
            else:
                builder.constrain_to_cone(cone, forms[rows], source)
        if not self._is_atom:
            return Polynomial(np.zeros(0))
        name, entries = describe(self._node), range(first, first + self._node.size)
        return vector([builder.epigraph(column, self._sign, name) for column in entries])


def no_node(node: Any) -> NotQuadraticError:
    """The refusal of an atom that is outside the language."""

    return NotQuadraticError(
        f"{describe(node)} is not a known function, and is neither convex "
        "nor concave. Write it with integer variables, or with sums, products, quotients, powers, "
        "log, exp, abs, max and min."
    )
