"""What each CVXPY atom means: its operands, its domain, and a form that compiles to that meaning.

The meaning is the atom's documented value on its documented domain, with exponents as typed.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg.arrays import EPS, power_of_two
from fracmodel.model.errors import ModelError

# CVXPY takes an eigenvalue below 1e-10 for zero, and drops a pivot below 2e-10 of the largest. A
# matrix is equilibrated if some diagonal entry is below this share of one, or of the largest.
_SMALL_DIAGONAL = 1e-6
# The largest denominator to which CVXPY rounds an exponent, by default.
_DENOMINATOR = 1024
_SHOWN = 120  # characters of a message of CVXPY's


def operands(node: Any) -> list[Any]:
    """The arguments, then the expressions that a node holds beside them, such as an exponent."""
    kinds = type(node).__mro__  # several times faster than isinstance on CVXPY's classes
    if internals.AffAtom in kinds or internals.Leaf in kinds or cp.QuadForm in kinds:
        return list(node.args)
    if cp.Power in kinds:
        return [*node.args, node.p]
    if cp.perspective in kinds:
        return [*node.args, *(f for f in (node.f, node.f_recession) if f is not None)]
    if internals.Atom not in kinds and cp.Constraint not in kinds:
        raise ModelError(
            f"the model holds CVXPY's {type(node).__name__}, which has constraints inside it "
            "and no formula. Write its variables and constraints into the model itself."
        )
    return [*node.args, *(e for e in node.get_data() or () if isinstance(e, cp.Expression))]


def nodes_of(roots: Iterable[Any]) -> list[Any]:
    """Each node once, after its operands."""
    found, seen = [], set()
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            found.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            if not node.args:
                found.append(node)
                continue
            pending.append((node, True))
            pending += [(part, False) for part in reversed(operands(node))]
    return found


def needs_a_sign(p: float) -> bool:
    """Whether `base ** p` is defined for base >= 0 only: so unless p is 0, 1, 2, 4, 8 and so on."""
    return not (p == 0 or (p >= 1 and math.frexp(p)[0] == 0.5))


def domain(node: Any) -> list[Any]:
    """The constraints under which this atom, of arguments that are not all constant, is defined."""
    kinds = type(node).__mro__
    if internals.AffAtom in kinds or cp.QuadForm in kinds or internals.Atom not in kinds:
        return []
    if cp.Power in kinds:  # CVXPY's own list takes 2.0 and 4.0 for fractions
        return [node.args[0] >= 0] if needs_a_sign(float(node.p.value)) else []
    if cp.quad_over_lin in kinds and type(node.args[1]) is cp.Constant:
        return []
    return list(node._domain())


def unrounded(node: Any) -> Any:
    """The atom or cone with its exponents as typed, where CVXPY rounded them to fractions."""
    is_cone = isinstance(node, cp.PowCone3D) and type(node) is not cp.PowCone3D
    if not (is_cone or getattr(node, "approx_error", 0.0) > EPS):
        return node
    kind = next(k for k in (cp.Power, cp.Pnorm, cp.GeoMean, cp.PowCone3D) if isinstance(node, k))
    return kind(*node.args, *internals.settings(node))


class Rewriter:
    """Copies expressions and constraints into forms whose curvature and cones CVXPY gets right.

    `stand_ins` replace variables, by `id`. `is_fixed` tells whether a copy depends on the present
    values of parameters, and so must be made again when they change.
    """

    def __init__(self, stand_ins: dict[int, Any] | None = None) -> None:
        self._done = dict(stand_ins or {})
        self._seen: list[Any] = []  # kept alive, so that no `id` is used twice
        self.is_fixed = False

    def __call__(self, root: Any) -> Any:
        done = self._done
        if id(root) in done:
            return done[id(root)]
        for node in nodes_of([root]):
            if id(node) not in done:
                self._seen.append(node)
                try:
                    done[id(node)] = self._rewritten(node)
                except (ValueError, AssertionError) as error:
                    raise cannot_take([node], error) from error
        return done[id(root)]

    def _rewritten(self, node: Any) -> Any:
        if not node.args:
            is_complex_data = not isinstance(node, cp.Variable) and node.is_complex()
            return self._number(node) if is_complex_data else node
        if isinstance(node, cp.perspective):  # it hides the parameters of its function
            f, recession = map(self._fixed, (node.f, node.f_recession))
            return cp.perspective(f, self._done[id(node.args[0])], recession)
        args = [self._done[id(arg)] for arg in node.args]
        if isinstance(node, cp.Power):
            self.is_fixed |= isinstance(node.p, cp.Parameter)
            p = float(node.p.value)
            if p.is_integer():  # in a power cone, even powers have another domain and monotonicity
                return cp.power(args[0], int(p), max(_DENOMINATOR, abs(int(p)) + 1))
            return unrounded(cp.power(args[0], p))
        if isinstance(node, cp.QuadForm) and args[1].is_constant():
            self.is_fixed |= bool(node.args[1].parameters())
            if (scaled := _equilibrated(*args)) is not None:
                return scaled
        if isinstance(node, cp.sum_largest) and node.k * node.size >= args[0].size:
            return cp.reshape(cp.sum(args[0], node.axis), node.shape, order="F")
        if isinstance(node, cp.quad_over_lin) and node.axis is not None and args[0].is_complex():
            real, imag = (node.copy([part(args[0]), args[1]]) for part in (cp.real, cp.imag))
            return real + imag
        is_same = all(new is old for new, old in zip(args, node.args, strict=True))
        return unrounded(node if is_same else internals.copied(node, args))

    def _number(self, leaf: Any) -> Any:
        self.is_fixed |= isinstance(leaf, cp.Parameter)
        return internals.constant(internals.stored_value(leaf))

    def _fixed(self, function: Any) -> Any:
        if function is None:
            return None
        inner = self._done[id(function)]
        numbers = {id(p): self._number(p) for p in inner.parameters()}
        return internals.substituted(inner, lambda _: None, numbers)


def _equilibrated(x: Any, matrix: Any) -> Any:
    """x'Px as s (Dx)'(P / s / DD')(Dx), with a diagonal near one; None if P needs none of this."""
    P = matrix.value
    diagonal = abs(P.diagonal())
    largest = diagonal.max() or abs(P).max()
    least = diagonal[diagonal > 0].min(initial=largest)
    if not largest or least >= _SMALL_DIAGONAL * max(largest, 1.0):
        return None
    scale = float(power_of_two(largest))
    units = power_of_two(np.sqrt(diagonal / scale))
    inverse = sp.diags_array(1 / units)
    P = inverse @ (P + P.conj().T) @ inverse / (2 * scale)
    inner = internals.constant(P)
    inner = cp.psd_wrap(inner) if isinstance(matrix, cp.psd_wrap) else inner
    return scale * cp.QuadForm(cp.multiply(units.reshape(x.shape), x), inner)


def cannot_take(nodes: list[Any], error: Exception) -> ModelError:
    """The error for terms on which CVXPY itself fails."""
    said = textwrap.shorten(f"{type(error).__name__}: {error}", _SHOWN).rstrip(":.")
    shown = " or ".join(map(describe, nodes[:3])) + " or another term" * (len(nodes) > 3)
    return ModelError(f"CVXPY fails on {shown}, with {said}. Write that term with other atoms.")
