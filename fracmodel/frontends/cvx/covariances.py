"""Covariance matrices that rounding left just short of semidefinite.

One is repaired only where the model needs it semidefinite: under a square root that would otherwise
be refused, in a sum with a conic term, or in `psd_wrap`. Anywhere else it is read as it stands.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx.constraints import ConstraintReader
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.internals import substituted
from fracmodel.frontends.cvx.layout import Layout
from fracmodel.frontends.cvx.tree import Tree


def repair(tree: Tree, roots: Iterable[Any], layout: Layout) -> bool:
    """Repair what an evaluated tree and its refused `roots` need, and tell whether anything was."""
    repairs = tree.possible_repairs(tree.conic_matrices())
    for root in roots:
        trial = Tree()
        trial.add(root)
        trial.refresh()
        if found := trial.possible_repairs():
            trial.repair(found)
            trial.evaluate(layout, guards := Guards(layout.size, trial.rounding))
            repairs |= {} if any(node is root for node in guards.refused_roots) else found
    tree.repair(repairs)
    return bool(repairs)


def effect(tree: Tree, objective: Any, readers: Iterable[ConstraintReader]) -> float:
    """The share by which the repairs move the value, to first order, at the variables' values."""
    if not (repairs := tree.repairs):
        return 0.0
    done = {key: cp.Constant(matrix) for key, matrix in repairs.items()}

    def change(node: Any) -> tuple[Any, Any]:
        repaired = substituted(node, lambda _: None, done)
        return (0.0, 1.0) if repaired is node else (abs(repaired.value - node.value), node.value)

    try:
        with np.errstate(all="ignore"):
            size = np.sum(abs(objective.value))
            share = np.sum(change(objective)[0]) / size
            for reader in readers:
                dual = reader.constraint.dual_value
                if reader.expression is not None and np.shape(reader.constraint) == _shape(dual):
                    share += np.sum(abs(dual) * change(reader.expression)[0]) / size
                else:  # with no dual, take the value to move as much as the constraint's sides
                    for moved, side in map(change, reader.constraint.args):
                        share += np.max(moved) / np.max(np.abs(side))
    except (TypeError, RecursionError):  # there is no point, or CVXPY cannot evaluate it
        return math.inf
    return math.inf if np.isnan(share) else float(share)


def warning(moved: float) -> str:
    """What to say of an `effect` that matters."""
    effect = f"moves the value by {moved:.1e} of itself" if moved < 1 else "decides the answer"
    return (
        "a covariance matrix is semidefinite only within its rounding. Its negative "
        f"eigenvalues were set to zero, which {effect}. Keep more digits, or add a ridge."
    )


def _shape(dual: Any) -> tuple[int, ...] | None:
    return None if dual is None or isinstance(dual, list) else np.shape(dual)
