"""Whether an expression is unchanged when every complex variable turns by one phase."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx.internals import AffAtom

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
