"""Whether an expression is unchanged when every complex variable turns by one phase."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx.assembly import Assembler
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.internals import AffAtom
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.polynomial import Polynomial
from fracmodel.frontends.cvx.tree import Tree
from fracmodel.linalg.arrays import Matrix

# Atoms whose value depends only on the moduli, or the singular values, of their first argument.
_MODULI = (
    cp.abs,
    cp.Pnorm,
    cp.norm1,
    cp.norm_inf,
    cp.quad_over_lin,
    cp.sigma_max,
    cp.normNuc,
    cp.QuadForm,
)


def ignores_phase(expression: Any) -> bool:
    """Whether every complex variable reaches the expression through a modulus."""
    if not any(variable.is_complex() for variable in expression.variables()):
        return True
    if isinstance(expression, _MODULI) and _turns(expression.args[0]):
        return all(map(ignores_phase, expression.args[1:]))
    return bool(expression.args) and all(map(ignores_phase, expression.args))


def ties(expressions: list[Any], layout: Layout) -> Matrix:
    """A row for each entry whose modulus is taken, that marks the coordinates it depends on."""
    found, pending = [sp.csr_array((0, layout.size))], list(expressions)
    while pending:
        node = pending.pop()
        if not (isinstance(node, _MODULI) and _turns(node.args[0])):
            pending += node.args
            continue
        pending += node.args[1:]
        key, _ = (tree := Tree()).add(node.args[0]), tree.refresh()
        p = tree.evaluate(layout, Guards(layout.size, tree.rounding))[key]
        if not (isinstance(p, Polynomial) and p.degree == 1):
            return sp.csr_array(np.ones((1, layout.size)))
        rows = (Assembler(layout.size).rows(part, False, None).G for part in (p.real(), p.imag()))
        marks = sum(abs(sp.csr_array(G)) for G in rows)
        mixes = isinstance(node, cp.sigma_max | cp.normNuc | cp.QuadForm)
        found.append(sp.csr_array(np.ones((1, p.size)) @ marks) if mixes else marks)
    return sp.vstack(found, format="csr")


def _turns(expression: Any) -> int:
    """1 if the expression turns with the variables, -1 if against them, and 0 if neither."""
    if isinstance(expression, cp.Variable):
        return int(expression.attributes["complex"])
    if not isinstance(expression, AffAtom) or isinstance(expression, cp.real | cp.imag):
        return 0
    parts = [arg for arg in expression.args if not arg.is_constant()]
    senses = set(map(_turns, parts))
    if len(senses) != 1 or (len(parts) < len(expression.args) and not _is_homogeneous(expression)):
        return 0
    return -senses.pop() if isinstance(expression, cp.conj) else senses.pop()


def _is_homogeneous(atom: Any) -> bool:
    """Whether an affine atom is zero where its arguments that are not constant are."""
    values = [arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]
    return not abs(atom.numeric(values)).sum()
