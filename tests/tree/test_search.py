"""The search and the cover check, on a Lipschitz function of one variable."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

from fracmodel.certify.cover import Branch, covers, split
from fracmodel.exact.sdp import search as tree
from fracmodel.model.context import Context
from fracmodel.model.options import Options


def wave(x):
    return np.sin(x) + np.sin(10 * x / 3)


@dataclass(eq=False, kw_only=True)
class Interval(tree.PlaneNode):
    ends: tuple


class Lipschitz:
    best = math.inf

    def relax(self, node):
        value = wave(sum(node.ends) / 2)
        self.best = min(self.best, value)
        node.bound = max(node.bound, value - 13 / 6 * (node.ends[1] - node.ends[0]))

    def branch(self, node):
        middle = sum(node.ends) / 2
        halves = (node.ends[0], middle), (middle, node.ends[1])
        return [
            Interval(path=(*node.path, side), bound=node.bound, ends=ends)
            for side, ends in zip(split(0, middle), halves, strict=True)
        ]

    def suffices(self, bound):
        return bound >= self.best - 1e-4

    def progress(self, bound):
        return self.best, bound


def run(budget=math.inf, **options):
    context = Context(Options(**options))
    return *tree.search(Interval(ends=(2.7, 7.5)), Lipschitz(), context, budget), context


def test_the_nodes_cover_the_root_and_bound_the_least_value():
    nodes, searched, context = run()
    least = wave(np.linspace(2.7, 7.5, 100_001)).min()
    assert least - 1e-4 <= min(node.bound for node in nodes) <= least
    assert covers(node.path for node in nodes)
    assert not covers(node.path for node in nodes[1:])
    assert len(context.history) < searched.count / 5


@pytest.mark.parametrize(
    ("budget", "options", "count"),
    [(9, {}, 9), (9, {"max_iters": 30}, 30), (9, {"time_limit": 0}, 0)],
)
def test_a_users_limit_replaces_the_budget(budget, options, count):
    nodes, searched, _ = run(budget, **options)
    assert searched.count == count
    assert covers(node.path for node in nodes)


def test_the_memory_is_capped(monkeypatch):
    monkeypatch.setattr(tree, "MEMORY", 10 * tree.PlaneNode().nbytes)
    nodes, searched, _ = run()
    assert len(nodes) == 11
    assert "memory" in searched.note


def test_branches_must_meet():
    assert not covers([(Branch(0, 1.0, False),), (Branch(0, 1.5, True),)])
    assert not covers([(Branch(0, 1.0, False),), (Branch(1, 1.0, True),)])
    assert not covers([])
