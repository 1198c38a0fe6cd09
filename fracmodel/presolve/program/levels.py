"""From the ratio that a cone program or a relaxation minimises, its level, to the cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

# Upside down, a level of zero means a huge cost. Only an empty set has an infinite one.
_LEAST_LEVEL = 1e-100


@dataclass(frozen=True)
class LevelMap:
    """The cost is `weight * sign(level) * |level|**power + shift`, with a positive weight.

    A negative power stands for a ratio turned upside down, whose levels are all negative.
    """

    weight: float = 1.0
    power: float = 1.0
    shift: float = 0.0

    def cost(self, level: float) -> float:
        """The cost at a level."""
        if math.isinf(level):
            return level
        if self.power < 0:
            return float(self.weight * max(-level, _LEAST_LEVEL) ** self.power + self.shift)
        return self.weight * math.copysign(abs(level) ** self.power, level) + self.shift

    def level(self, cost: float) -> float:
        """The inverse of `cost`."""
        share = (cost - self.shift) / self.weight
        if self.power > 0 or math.isinf(share):
            return math.copysign(abs(share) ** (1 / abs(self.power)), share)
        return -float(max(share, _LEAST_LEVEL) ** (1 / self.power))

    def slope(self, level: float) -> float:
        """The derivative of `cost`, which at a level of zero is taken to be `weight`."""
        return float(self.weight * abs(self.power) * abs(level or 1.0) ** (self.power - 1))
