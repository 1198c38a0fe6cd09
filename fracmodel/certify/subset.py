"""A bound proved under some of the constraints, which holds under them all."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fracmodel.core.result import Certificate
from fracmodel.linalg.arrays import Array


def spread(values: Array, used: Array) -> Array:
    """One value for each row of the whole program: zero, except in the rows marked `used`."""
    whole = np.zeros(used.size)
    whole[used] = values
    return whole


@dataclass(frozen=True, eq=False, repr=False)
class SubsetCertificate(Certificate):
    """`inner` proves the bound from the rows marked `used`; the others have no multiplier."""

    inner: Certificate
    used: Array

    @classmethod
    def of(cls, inner: Certificate, used: Array) -> SubsetCertificate:
        """The certificate for the whole program."""
        multipliers, risk = spread(inner.multipliers, used), inner.failure_probability
        return cls(inner.bound, multipliers, inner, used, failure_probability=risk)

    def verify(self) -> bool:
        given = np.asarray(self.multipliers, dtype=float)
        if given.shape != self.used.shape or given[~self.used].any():
            return False
        return replace(self.inner, bound=self.bound, multipliers=given[self.used]).verify()
