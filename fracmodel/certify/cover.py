"""The shape of a branch-and-bound proof: paths of branches that together leave no point out."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple


class Branch(NamedTuple):
    """The points where some function, which `key` names, is `above` or else at most `value`."""

    key: Hashable
    value: float
    above: bool

    def opposite(self) -> Branch:
        """The other points."""
        return Branch(self.key, self.value, not self.above)


Path = tuple[Branch, ...]


def split(key: Hashable, value: float) -> tuple[Branch, Branch]:
    """The two sides of a value, the lower first."""
    return Branch(key, float(value), False), Branch(key, float(value), True)


def covers(paths: Iterable[Path]) -> bool:
    """Whether every point takes all the branches of some path."""
    waiting = [(0, list(paths))]
    while waiting:
        depth, group = waiting.pop()
        if any(len(path) == depth for path in group):
            continue
        if not group or not math.isfinite((first := group[0][depth]).value):
            return False
        for side in (first, first.opposite()):
            waiting.append((depth + 1, [path for path in group if path[depth] == side]))
    return True
