"""Every kind of node against sampling and finite differences. A new kind gets a row in `NODES`."""

import numpy as np
import pytest
import scipy.sparse as sp

from fracmodel.model.intervals import Box
from fracmodel.model.nodes.base import Block, Node
from fracmodel.model.nodes.functions import Abs, Entropy, Exp, Huber, Log, Logistic, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad
from fracmodel.model.nodes.relative_entropy import RelativeEntropy
from fracmodel.model.nodes.univariate import Univariate

FORM = np.array([[1.0, -2, 0], [-2, -1, 3], [0, 3, 2]])
# Each node on the first of three inputs, and the same function in plain NumPy.
NODES = {
    "linear": (Node(Linear, (0, 2), (np.array([2.0, -3]), 1.0)), lambda a, b, c: 2 * a - 3 * c + 1),
    "quad": (Node(Quad, (0, 1, 2), sp.csr_array(FORM)), lambda *u: u @ FORM @ u),
    "product": (Node(Product, (0, 1)), lambda a, b, c: a * b),
    "quotient": (Node(Quotient, (0, 1)), lambda a, b, c: a / b),
    "max": (Node(Max, (0, 1, 2)), max),
    "abs": (Node(Abs, (0,)), lambda a, b, c: abs(a)),
    "log": (Node(Log, (0,)), lambda a, b, c: np.log(a)),
    "exp": (Node(Exp, (0,)), lambda a, b, c: np.exp(a)),
    "entropy": (Node(Entropy, (0,)), lambda a, b, c: -a * np.log(a)),
    "relative": (Node(RelativeEntropy, (0, 1)), lambda a, b, c: a * np.log(a / b)),
    "logistic": (Node(Logistic, (0,)), lambda a, b, c: np.log1p(np.exp(a))),
    "huber": (Node(Huber, (0,), 0.5), lambda a, b, c: a * a if abs(a) < 0.5 else abs(a) - 0.25),
    **{
        f"power {p}": (Node(Power, (0,), p), lambda a, b, c, p=p: a**p)
        for p in (-2.5, -1.0, 0.5, 2.0, 3.0, 4.0)
    },
}
EACH = pytest.mark.parametrize(("node", "function"), NODES.values(), ids=NODES)


def draws(node, function, count=60):
    """A block, a point v in its domain, and a box about v with some ends at v, zero or infinity."""
    rng, block = np.random.default_rng(0), node.kind([3], [node])
    for _ in range(count):
        x = rng.normal(size=3) * 2
        x = abs(x) if getattr(block, "least", -1) == 0 else x
        v = np.append(x, function(*x))
        ends = [v + side * rng.choice([0, 1e-6, 0.5, 4, np.inf], 4) for side in (-1, 1)]
        ends[0][(rng.random(4) < 0.2) & (v > 0)] = 0.0
        yield block, v, Box(*ends), rng


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def test_every_kind_is_listed():
    def concrete(kind):
        return {k for sub in kind.__subclasses__() for k in concrete(sub)} or {kind}

    assert concrete(Block) == {node.kind for node, _ in NODES.values()}


@EACH
def test_the_value_and_the_derivatives(node, function):
    for block, v, _, _ in draws(node, function, 10):
        assert block.value(v)[0] == pytest.approx(v[3], rel=1e-12)
        steps = np.eye(3)[list(node.inputs)] * 1e-7 * abs(v[:3])
        slopes = [(function(*v[:3] + h) - function(*v[:3] - h)) / (2 * h.sum()) for h in steps]
        assert block.derivatives(v) == pytest.approx(slopes, rel=1e-5, abs=1e-6)


CURVED = {
    name: (node, function)
    for name, (node, function) in NODES.items()
    if node.kind.has_taylor and node.kind.taylor is Univariate.taylor
}


@pytest.mark.parametrize(("node", "function"), CURVED.values(), ids=CURVED)
def test_the_second_derivative(node, function):
    for block, v, _, _ in draws(node, function, 10):
        a, h = v[:1], 1e-6 * abs(v[0])
        change = (block.slope(a + h) - block.slope(a - h)) / (2 * h)
        assert block.second_derivative(a) == pytest.approx(change, rel=1e-5, abs=1e-6)


@EACH
def test_intervals_lose_no_point(node, function):
    for block, v, box, _ in draws(node, function):
        v[3] = block.value(v)[0]
        box.lower[3], box.upper[3] = min(box.lower[3], v[3]), max(box.upper[3], v[3])
        rises, falls = block.monotonicity(box)
        slopes = block.derivatives(v)
        assert rises[slopes > 0].all() and falls[slopes < 0].all()
        block.backward(box)
        box.intersect(block.output, *block.forward(box))
        assert (box.lower <= v).all() and (v <= box.upper).all()


@EACH
def test_the_relaxation_holds_in_the_box(node, function):
    for block, v, box, rng in draws(node, function):
        data, constants = block.relax(box, rng.normal(size=(block.tangents, 1)) * 3)
        columns, lengths = block.pattern()
        rows, terms = np.repeat(np.arange(lengths.size), lengths), data * v[columns]
        values = np.bincount(rows, terms, lengths.size) + constants
        sizes = np.bincount(rows, abs(terms), lengths.size) + abs(constants)
        assert not (values < -1e-14 * sizes).any() or not np.isfinite(sizes[values < 0]).any()


@EACH
def test_the_range_shrinks_to_a_point(node, function):
    for block, v, _, _ in draws(node, function, 10):
        lower, upper = block.forward(Box(v - 1e-9 * abs(v), v + 1e-9 * abs(v)))
        assert upper - lower < 1e-6 * (1 + abs(v[3]))
