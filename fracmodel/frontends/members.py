"""The members of a batch: each as an ordinary `Model`, or many at once as a `ProgramStack`."""

from __future__ import annotations

import copy
import pickle
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import internals
from fracmodel.frontends.cvx.evaluation import CvxpyOriginal
from fracmodel.frontends.cvx.layout import Layout, attributes_of
from fracmodel.frontends.cvx.stacked import StackReader, TooLarge
from fracmodel.frontends.cvx.values import Refusal
from fracmodel.frontends.quadratics import QuadraticModel
from fracmodel.frontends.vocabulary import model_for
from fracmodel.linalg import stacks
from fracmodel.linalg.arrays import Array
from fracmodel.model.errors import DataError, FracModelError, ModelError
from fracmodel.model.evaluation import Original
from fracmodel.model.inputs import as_stack, common_length
from fracmodel.model.interface import Model
from fracmodel.model.program_stack import ProgramStack, RowStack
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.quadratic_stack import (
    QuadraticStack,
    coefficients,
    has_complex_data,
    labels_in,
)

# Two readings of one member agree to this share of each matrix's largest entry. So does a matrix
# with its transpose, if it was computed to be symmetric.
_SAME = 1e-12
# How many members are read to find the model's shape. A sweep may begin with a zero that hides it.
_EARLY = 3
_SIGNS = {"nonneg": np.greater_equal, "nonpos": np.less_equal, "pos": np.greater, "neg": np.less}


class Members(ABC):
    """`count` problems of one form. Nothing here changes the user's objects, or follows them."""

    count: int

    @abstractmethod
    def take(self, chosen: slice | Array) -> Members:
        """Some of the members."""

    @abstractmethod
    def model(self, i: int) -> Model:
        """One member, good until the next is asked for."""

    def original(self, i: int) -> Original:
        """One member's own expressions, without reading them. It is good as long as a `model`."""
        return self.model(i).original

    @abstractmethod
    def blank(self) -> tuple[Array, list[Array]]:
        """Arrays with the shape and the type of a result's `x`, and of each variable."""

    @abstractmethod
    def _read_together(self) -> ProgramStack | None:
        """All the members. Those that may need the ordinary reader's checks are NaN."""

    def first_stack(self) -> tuple[int, ProgramStack | None]:
        """An early member that has the shape of a stack, if there is one, with its position."""
        early = islice(self._read_singly(), _EARLY)
        return next(((i, stack) for i, stack in early if stack is not None), (0, None))

    def stacks(self) -> Iterator[tuple[Array, ProgramStack]]:
        """Stacks, each with the positions of its members. Any member may be left out."""
        i, first = self.first_stack()
        if first is None:
            return
        try:
            whole = self._read_together()
        except TooLarge:
            for half in np.array_split(np.arange(self.count), 2):
                yield from ((half[places], stack) for places, stack in self.take(half).stacks())
            return
        if whole is not None and _agrees(whole, i, first):
            yield np.arange(self.count), replace(whole, is_factored=first.is_factored)
            return
        read = {i: s for i, s in self._read_singly() if s is not None and s.shape == first.shape}
        yield np.array(list(read)), ProgramStack.joined(list(read.values()))

    def _read_singly(self) -> Iterator[tuple[int, ProgramStack | None]]:
        for i in range(self.count):
            try:
                program = self.model(i).read()
            except DataError:
                continue
            except Exception:  # the member's own solve will report it
                yield i, None
            else:
                yield i, ProgramStack.of_program(program)


def _agrees(whole: ProgramStack, i: int, single: ProgramStack) -> bool:
    return whole.shape == single.shape and all(
        (abs(ours[i] - theirs[0]) <= _SAME * abs(theirs).max(initial=0.0)).all()
        for ours, theirs in zip(whole.arrays, single.arrays, strict=True)
    )


class QuadraticMembers(Members):
    """A model whose `Quadratic`s may be stacked."""

    def __init__(self, model: QuadraticModel, maximize: bool) -> None:
        self._model, self._forms, self._maximize = model, model.quadratics, maximize
        self._is_complex = any(map(has_complex_data, self._forms))
        counts = (q.count for q in self._forms if isinstance(q, QuadraticStack))
        self.count = common_length(("a Quadratic", count) for count in counts)

    def take(self, chosen: slice | Array) -> Members:
        model = self._model.mapped(lambda q: q.take(chosen) if isinstance(q, QuadraticStack) else q)
        part = QuadraticMembers(model, self._maximize)
        part.count = np.broadcast_to(0, self.count)[chosen].size
        return part

    def model(self, i: int) -> Model:
        return self._model.mapped(lambda q: q.member(i) if isinstance(q, QuadraticStack) else q)

    def blank(self) -> tuple[Array, list[Array]]:
        x = np.zeros(self._forms[0].size, complex if self._is_complex else float)
        return x, [x]

    def _read_together(self) -> ProgramStack | None:
        relations = self._model.relations
        if len(labels_in(self._forms)) > 1 or len(self._forms) != 2 + len(relations):
            return None
        top, bottom, *rest = map(self._bordered, self._forms)
        blocks = []
        for M, equality in zip(rest, (relation == "==" for relation in relations), strict=True):
            if M[:, :-1, :-1].any():
                blocks.append(RowStack(M, True, equality))
            else:
                row = np.concatenate([2 * M[:, -1:, :-1], M[:, -1:, -1:]], axis=2)
                blocks.append(RowStack(row, False, equality))
        return ProgramStack.of(self.count, top, bottom, blocks, self._maximize)

    def _bordered(self, q: Quadratic) -> Array:
        A, f, c = coefficients(q)
        if self._is_complex:
            A, f = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.hstack([f.real, f.imag])
        M = np.empty((max(len(A), len(f), len(c)), f.shape[1] + 1, f.shape[1] + 1))
        M[:, :-1, :-1], M[:, -1, -1] = A, c
        M[:, -1, :-1] = M[:, :-1, -1] = f / 2
        return M


class ParameterMembers(Members):
    """A CVXPY model, as the `pickled` pair of its objective and constraints, and stacked values.

    Each object unpacks a copy of its own to set, so that different ones can go to threads.
    """

    def __init__(self, pickled: bytes, given: dict[int, Array], count: int) -> None:
        self._pickled, self._given, self.count = pickled, given, count
        self._next_id = internals.next_id()
        self._own: tuple[Any, tuple[Any, ...], Model] | None = None
        self._plain: Array | None = None

    def take(self, chosen: slice | Array) -> Members:
        part = copy.copy(self)
        part._given = {place: data[chosen] for place, data in self._given.items()}
        part.count, part._own, part._plain = np.broadcast_to(0, self.count)[chosen].size, None, None
        return part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_own": None}

    def model(self, i: int) -> Model:
        model, is_plain = self._copy()[2], self._is_plain()[i]
        for parameter, data in self._pairs():
            if is_plain:
                parameter.save_value(data[i, ...])
                continue
            try:
                parameter.value = data[i]
            except ValueError as error:
                raise DataError(f"{parameter.name()} cannot take this value: {error}") from None
        return model

    def original(self, i: int) -> Original:
        if isinstance(original := super().original(i), CvxpyOriginal):
            original.load({})  # a member that needs a repair is not in a stack
        return original

    def blank(self) -> tuple[Array, list[Array]]:
        layout = Layout(self._copy()[2].variables())
        x = np.zeros(layout.size)
        return x, [slot.value(x) for slot in layout.slots.values()]

    def _read_together(self) -> ProgramStack | None:
        objective, constraints, model = self._copy()
        given = {id(parameter): data for parameter, data in self._pairs()}
        with suppress(Refusal, RecursionError, FracModelError):
            reader = StackReader(Layout(model.variables()), given, ~self._is_plain())
            return reader.read(objective, constraints)
        return None

    def _copy(self) -> tuple[Any, tuple[Any, ...], Model]:
        if self._own is None:
            internals.reserve_ids(self._next_id)
            objective, constraints = pickle.loads(self._pickled)
            model = model_for(objective.expr, isinstance(objective, cp.Maximize), constraints)
            self._own = objective, constraints, model
        return self._own

    def _pairs(self) -> list[tuple[Any, Array]]:
        parameters = self._copy()[2].parameters()
        return [(parameters[place], data) for place, data in self._given.items()]

    def _is_plain(self) -> Array:
        """Which members have values that plainly suit their parameters. CVXPY tests the others."""
        if self._plain is None:
            self._plain = np.ones(self.count, bool)
            with np.errstate(all="ignore"):
                for parameter, data in self._pairs():
                    self._plain &= _suits(parameter, data)
        return self._plain


def _suits(parameter: Any, data: Array) -> Array:
    declared = attributes_of(parameter)
    is_typed = data.dtype.kind != "c" or parameter.is_complex()
    if not is_typed or declared - {*_SIGNS, "complex", "symmetric", "hermitian", "PSD"}:
        return np.zeros(len(data), bool)
    tests = [np.isfinite(data), *(_SIGNS[name](data, 0) for name in declared & set(_SIGNS))]
    if declared & {"symmetric", "hermitian", "PSD"}:
        allowed = _SAME * abs(data).max(axis=(-2, -1), keepdims=True)
        mirrored = data.mT if "symmetric" in declared else data.mT.conj()
        tests.append(abs(1.0 * data - mirrored) <= allowed)
        if "PSD" in declared:
            shifted = (data + allowed * np.eye(data.shape[-1])).reshape(-1, *data.shape[-2:])
            tests.append(stacks.eigh(shifted)[0][:, 0] >= 0)
    return np.asarray(np.all([test.reshape(len(data), -1).all(axis=1) for test in tests], axis=0))


def checked_stacks(given: Any, parameters: Sequence[Any]) -> tuple[dict[int, Array], int]:
    """Copies of the user's stacks, by the place of each parameter, and their one length."""
    if not isinstance(given, Mapping):
        raise ModelError("`parameters` must map each Parameter to its values: {p: stack}.")
    found = {}
    for key, values in given.items():
        places = [i for i, p in enumerate(parameters) if p is key or p.name() == str(key)]
        places = [i for i in places if isinstance(key, str) or parameters[i] is key]
        if len(places) != 1 or places[0] in found:
            names = ", ".join(p.name() for p in parameters) or "none"
            raise ModelError(
                f"{key} does not name exactly one Parameter of the problem, once. It has: {names}."
            )
        parameter = parameters[places[0]]
        data = found[places[0]] = as_stack(values, f"the stack for {parameter.name()}")
        if not data.ndim or data.shape[1:] != parameter.shape:
            raise DataError(
                f"the stack for {parameter.name()} has shape {data.shape}, but needs a first axis "
                f"for the members and then {parameter.shape}. Give a shared value as `.value`."
            )
    for i, parameter in enumerate(parameters):
        if isinstance(parameter, cp.CallbackParam):
            raise ModelError("a CallbackParam has no value to copy. Use a Parameter.")
        if i not in found and internals.stored_value(parameter) is None:
            raise cp.error.ParameterError(
                f"the parameter {parameter.name()} has no value. Set it, or give it a stack."
            )
    return found, common_length((parameters[i].name(), len(data)) for i, data in found.items())
