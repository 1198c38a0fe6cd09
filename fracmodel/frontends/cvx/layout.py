"""Real coordinates for CVXPY variables, with what their attributes say about them.

Variables follow one another. Each has a coordinate for every free entry, in column-major order:
first the real parts, then the imaginary parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fracmodel.frontends.cvx import internals, maps
from fracmodel.frontends.cvx.affine_rules import positions
from fracmodel.frontends.cvx.discrete import continuous, named_entries
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial
from fracmodel.frontends.cvx.printing import describe
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import ModelError

_MIRRORED = {"symmetric", "hermitian", "PSD", "NSD"}
_COMPLEX = {"complex", "imag", "hermitian"}
# Strict signs are read as their closures, as CVXPY's solvers read them.
_SIGNS = {"nonneg": -1.0, "pos": -1.0, "nonpos": 1.0, "neg": 1.0}
_STRUCTURE = _MIRRORED | _COMPLEX | {"diag", "sparsity"}
_DISCRETE = {"boolean", "integer"}
_HONOURED = _STRUCTURE | _DISCRETE | set(_SIGNS) | {"bounds"}


def _is_set(attribute: Any) -> bool:
    """Its truth, as in CVXPY. An array lists entries, so `np.array([0])` is set."""
    return bool(attribute.size if getattr(attribute, "ndim", 0) else attribute)


def attributes_of(leaf: Any) -> set[str]:
    """The names of the attributes that a variable or a parameter is declared with."""
    return {name for name, given in leaf.attributes.items() if _is_set(given)}


class Slot:
    """One variable's coordinates: those of the real parts of the entries `real`, then `imag`."""

    def __init__(self, variable: Any, start: int) -> None:
        self.variable = variable
        self.attributes = attributes_of(variable)
        self._refuse_unknown_attributes()
        free, mirror = self._free_entries()
        none, self._mirror = free[:0], mirror
        self.real = none if "imag" in self.attributes else free
        self.imag = free if self.attributes & _COMPLEX else none
        conjugated = bool(self.attributes & {"hermitian", "PSD", "NSD"})
        if conjugated:
            self.imag = self.imag[self.imag != mirror[self.imag]]
        self.columns = np.arange(start, start + self.real.size + self.imag.size)
        self._matrix = self._embedding(mirror, conjugated) if self.attributes & _STRUCTURE else None

    def entries(self, origin: Array | None) -> Polynomial:
        """The variable as a function of x - origin."""
        constant = np.zeros(self.variable.size) if origin is None else self._flat(origin)
        linear = LinearMap(self._matrix, self.columns) if self.columns.size else None
        return Polynomial(constant, linear, (), None if origin is None else np.zeros_like(constant))

    def value(self, x: Array) -> Array:
        """The variable at the point x."""
        return self._flat(x).reshape(self.variable.shape, order="F")

    def coordinates(self, value: Array) -> Array:
        """The inverse of `value`."""
        entries = np.ravel(value, order="F")
        return np.concatenate([entries.real[self.real], entries.imag[self.imag]])

    def present(self) -> Array:
        """The entries that are not zero by structure."""
        return np.arange(self.variable.size) if self.attributes & _MIRRORED else self.real

    def declared(self, attribute: str) -> Array:
        """The free entries that are "boolean", or "integer", themselves or by their twins."""
        if attribute not in self.attributes:
            return self.real[:0]
        named = named_entries(self.variable, attribute)
        return np.intersect1d(np.minimum(named, self._mirror[named]), self.real)

    def integers(self) -> Array:
        """The coordinates that are boolean or integer."""
        entries = np.union1d(self.declared("boolean"), self.declared("integer"))
        return np.asarray(self.columns[np.searchsorted(self.real, entries)])

    def shaped_columns(self) -> Array:
        """The coordinates, in the variable's shape if each entry has one."""
        is_plain = self.columns.size == self.variable.size and self.variable.ndim
        return self.columns.reshape(self.variable.shape, order="F") if is_plain else self.columns

    def booleans(self) -> list[int]:
        """The coordinates that are boolean."""
        columns: list[int] = self.columns[self.real.searchsorted(self.declared("boolean"))].tolist()
        return columns

    def signs(self) -> list[float]:
        """Each s for which an attribute says s * variable <= 0."""
        return sorted({sign for name, sign in _SIGNS.items() if name in self.attributes})

    def cones(self) -> list[Any]:
        """The semidefinite attributes as CVXPY constraints."""
        signs = [sign for name, sign in (("PSD", 1), ("NSD", -1)) if name in self.attributes]
        return [sign * self.variable >> 0 for sign in signs]

    @cached_property
    def stand_in(self) -> tuple[Any, Any]:
        """The variable in terms of a continuous one whose entries are the coordinates, and that.

        CVXPY's compiler drops some structures, such as the symmetry of a complex variable. It
        would also keep the bounds that it first saw, and those are rows of the program anyway.
        """
        variable = self.variable
        if not self.attributes & _STRUCTURE:
            plain = continuous(variable) if self.attributes & {*_DISCRETE, "bounds"} else variable
            return plain, plain
        if not self.columns.size:
            return cp.Constant(np.zeros(variable.shape)), None
        sign = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
        plain = cp.Variable(self.columns.size, variable.name(), **sign)
        return cp.reshape(cp.Constant(self._matrix) @ plain, variable.shape, order="F"), plain

    def _flat(self, x: Array) -> Array:
        return maps.act(self._matrix, x[self.columns])

    def _refuse_unknown_attributes(self) -> None:
        refused = self.attributes - _HONOURED
        if self.attributes & _COMPLEX:
            refused |= self.attributes - _STRUCTURE
        if refused:
            raise ModelError(
                f"{describe(self.variable)} is declared {' and '.join(sorted(refused))}, "
                "which fracmodel cannot honour: only real variables take signs, bounds and "
                "integrality. Give the real and imaginary parts variables of their own."
            )

    def _free_entries(self) -> tuple[Array, Array]:
        """The entries that determine the variable, and for each entry its twin, or itself."""
        everything = np.arange(self.variable.size)
        if not self.attributes & _STRUCTURE:
            return everything, everything
        places = positions(self.variable.shape)
        if self.attributes & _MIRRORED:
            mirror = places.swapaxes(-1, -2).ravel(order="F")
            return everything[everything <= mirror], mirror
        if "diag" in self.attributes:
            return np.unique(np.linalg.diagonal(places)), everything
        if "sparsity" in self.attributes and self.variable.sparse_idx is not None:
            return np.unique(places[self.variable.sparse_idx]), everything
        return everything, everything

    def _embedding(self, mirror: Array, conjugated: bool) -> maps.Map:
        rows = np.concatenate([self.real, self.imag])
        units = np.ones(rows.size, complex if self.imag.size else float)
        if self.imag.size:
            units[self.real.size :] = 1j
        twins = np.flatnonzero(mirror[rows] != rows)
        return maps.from_entries(
            np.concatenate([units, (units.conj() if conjugated else units)[twins]]),
            np.concatenate([rows, mirror[rows[twins]]]),
            np.concatenate([np.arange(rows.size), twins]),
            (self.variable.size, rows.size),
        )


class Layout:
    """The coordinates of all the variables of a model."""

    def __init__(self, variables: Sequence[Any]) -> None:
        if len({variable.id for variable in variables}) < len(variables):
            raise ModelError(
                "two variables share one CVXPY id, as happens when parts of a model are pickled "
                "separately. Pickle the whole problem, or build it again."
            )
        self.slots: dict[Any, Slot] = {}
        self.size = 0
        for variable in variables:
            self.slots[variable] = Slot(variable, self.size)
            self.size += self.slots[variable].columns.size
        if not self.size:
            raise ModelError("the problem has no variables.")
        self.complex_pairs = self._complex_pairs()
        discrete = [slot for slot in self.slots.values() if slot.attributes & _DISCRETE]
        marked = [slot.integers() for slot in discrete]
        self.integers = np.concatenate(marked) if sum(map(len, marked)) else None

    def stand_ins(self) -> dict[Any, Array]:
        """Each variable that stands in for one of the model's, with its coordinates."""
        return {s.stand_in[1]: s.columns for s in self.slots.values() if s.columns.size}

    def assign(self, x: Array) -> None:
        """Set every variable to its value at x."""
        for variable, slot in self.slots.items():
            value = slot.value(x)
            is_diagonal = "diag" in slot.attributes and variable.ndim == 2
            internals.save_value(
                variable, sp.diags_array(value.diagonal()) if is_diagonal else value
            )

    def coordinates(self) -> Any:
        """An affine CVXPY expression that equals x."""
        parts = []
        for slot in self.slots.values():
            entries = cp.vec(slot.variable, order="F")
            for part, chosen in ((cp.real, slot.real), (cp.imag, slot.imag)):
                if chosen.size:
                    whole = part(entries) if slot.variable.is_complex() else entries
                    parts.append(whole if chosen.size == entries.size else whole[chosen])
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def _complex_pairs(self) -> Array | None:
        pairs = []
        for slot in self.slots.values():
            if slot.real.size and slot.imag.size:
                real = slot.columns[np.searchsorted(slot.real, slot.imag)]
                pairs.append(np.column_stack([real, slot.columns[slot.real.size :]]))
        return np.vstack(pairs) if pairs else None
