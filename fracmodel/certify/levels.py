"""The certificate of the backends for several constraints.

Each of them minimises a ratio whose value, the level, is an increasing function of the cost. It
may split the feasible set into cases, and proves a lower bound on the level in each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fracmodel.core.program import Program
from fracmodel.core.result import Certificate
from fracmodel.linalg.arrays import Array

# Multipliers that are computed again, perhaps on another machine, agree to this share.
_SAME = 1e-9
# Upside down, a level of zero means a huge cost. Only an empty set has an infinite one.
_LEAST_LEVEL = 1e-100


class Proof(Protocol):
    """Evidence that `top - level * bottom` is not negative on a set; infinite if it is empty."""

    @property
    def level(self) -> float: ...

    def multipliers(self) -> Array:
        """The weight that the evidence gives to each row of the program."""

    def holds(self) -> bool:
        """Check the evidence."""


@dataclass(frozen=True)
class Reading:
    """The cost is `weight * sign(level) * |level|**power + shift`, with a positive weight.

    A negative power stands for a ratio turned upside down, whose levels are all negative.
    """

    maximize: bool
    offset: float
    weight: float = 1.0
    power: float = 1.0
    shift: float = 0.0

    @classmethod
    def of(cls, program: Program, power: float = 1.0, shift: float = 0.0) -> Reading:
        """The reading of a level that leaves out the program's scale and offset."""
        return cls(program.maximize, program.offset, abs(program.scale), power, shift)

    def cost(self, level: float) -> float:
        """The cost at a level."""
        if self.power < 0:
            size = max(-level, _LEAST_LEVEL) ** self.power if level < math.inf else math.inf
            return float(self.weight * size + self.shift)
        return self.weight * math.copysign(abs(level) ** self.power, level) + self.shift

    def slope(self, level: float) -> float:
        """The derivative of `cost`, which at a level of zero is taken to be `weight`."""
        return float(self.weight * abs(self.power) * abs(level or 1.0) ** (self.power - 1))

    def objective(self, cost: float) -> float:
        """The user's objective at a cost."""
        return self.offset + (-cost if self.maximize else cost)


@dataclass(frozen=True, eq=False, repr=False)
class LevelCertificate(Certificate):
    """Proofs for cases that cover the feasible set; `multipliers` are those of the first.

    `premises` prove that the denominator, and anything else that was squared, is not negative.
    """

    reading: Reading
    cases: tuple[Proof, ...]
    row_factors: Array
    premises: tuple[Certificate, ...] = ()

    @classmethod
    def of(cls, reading: Reading, cases: Sequence[Proof]) -> LevelCertificate:
        """The certificate of the best bound that the cases support."""
        ordered = tuple(sorted(cases, key=lambda case: case.level))
        multipliers = ordered[0].multipliers()
        bound = reading.objective(reading.cost(ordered[0].level))
        return cls(bound, multipliers, reading, ordered, np.ones(multipliers.size))

    def for_rows(self, factors: Array) -> LevelCertificate:
        """The certificate for the rows that, multiplied by `factors`, gave the present ones."""
        return replace(
            self, multipliers=self.multipliers * factors, row_factors=self.row_factors * factors
        )

    def verify(self) -> bool:
        reading = self.reading
        proved = reading.objective(reading.cost(min(case.level for case in self.cases)))
        used = self.cases[0].multipliers() * self.row_factors
        return bool(
            (self.bound >= proved if reading.maximize else self.bound <= proved)
            and np.shape(self.multipliers) == used.shape
            and np.allclose(self.multipliers, used, rtol=_SAME, atol=0.0)
            and all(case.holds() for case in self.cases)
            and all(premise.verify() for premise in self.premises)
        )
