"""Numbers, polynomials and graphs as the JSON of format 1."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from fracmodel.check import ONE, Polynomial, add
from fracmodel.linalg.cones import Lorentz, Nonnegative, Rotated, Zero
from fracmodel.model.errors import ExportError
from fracmodel.model.graph import Affine, ConeRows, Graph
from fracmodel.model.nodes.base import Node
from fracmodel.model.nodes.functions import Abs, Exp, Log, Power
from fracmodel.model.nodes.linear import Linear
from fracmodel.model.nodes.maximum import Max
from fracmodel.model.nodes.product import Product, Quotient
from fracmodel.model.nodes.quad import Quad

_NAMES = {Product: "product", Quotient: "quotient", Log: "log", Exp: "exp"}


def text(x: Fraction | float) -> str:
    """A number as a short integer, a hexadecimal float or p/q, whichever first is exact."""
    if not isinstance(x, Fraction):
        x = Fraction(x)
    p, q = x.numerator, x.denominator
    if q == 1 and abs(p) < 10**9:
        return str(p)
    if q & (q - 1) or p.bit_length() > 53 or q.bit_length() > 1000:
        return f"{p}/{q}"
    digits, exponent = (p / q).hex().split("p")
    return f"{digits.rstrip('0').rstrip('.')}p{exponent}"


def encoded(p: Polynomial) -> list[Any]:
    """A polynomial as a list of terms."""
    return [[text(c), *m] for m, c in p.items()]


def exact(form: Affine, sign: float = 1.0) -> Polynomial:
    """`sign * form`, with nothing rounded."""
    terms = zip(form.columns.tolist(), form.weights.tolist(), strict=True)
    return add({(j,): Fraction(sign * c) for j, c in terms}, {(): Fraction(sign * form.constant)})


def node_entry(node: Node) -> list[Any]:
    """A node of the graph as one of the file."""
    kind, inputs = node.kind, [int(j) for j in node.inputs]
    if kind in _NAMES:
        return [_NAMES[kind], *inputs]
    if kind is Power:
        return ["power", inputs[0], text(node.data)]
    if kind is Linear:
        return ["polynomial", encoded(exact(Affine(np.array(inputs, int), *node.data)))]
    if kind is Max:
        return ["max", *([["1", j]] for j in inputs)]
    if kind is Abs:
        return ["max", [["1", *inputs]], [["-1", *inputs]], []]
    if kind is not Quad:
        raise ExportError(f"the format has no node for the function {kind.__name__.lower()}.")
    A = sp.coo_array(node.data)
    p: Polynomial = {}
    for i, j, c in zip(A.row.tolist(), A.col.tolist(), A.data.tolist(), strict=True):
        m = min(inputs[i], inputs[j]), max(inputs[i], inputs[j])
        p[m] = p[m] + Fraction(c) if m in p else Fraction(c)
    return ["polynomial", encoded(p)]


def second_order_cones(block: ConeRows) -> Iterator[list[Polynomial]]:
    """Each Lorentz or rotated cone as a, b and r, where a b >= |r|^2."""
    cone = block.cone
    for start in range(0, len(block.forms), cone.size):
        head, *rest = map(exact, block.forms[start : start + cone.size])
        yield [add(head, head), *rest] if isinstance(cone, Rotated) else [head, head, *rest]


def model_entry(graph: Graph, names: list[str]) -> dict[str, Any]:
    """The model of the file. Its first rows and its cones are the graph's, in order."""
    rows = [("==" if row.equality else ">=", exact(row.form, -1.0)) for row in graph.rows]
    rows += [(">=", {(int(each.column),): ONE}) for each in graph.domains]
    cones: list[list[Polynomial]] = []
    for block in graph.cones:
        if isinstance(block.cone, Lorentz):
            cones += second_order_cones(block)
        elif isinstance(block.cone, Zero):
            relation = ">=" if isinstance(block.cone, Nonnegative) else "=="
            rows += [(relation, exact(form)) for form in block.forms]
        else:
            raise ExportError(f"the format has no {type(block.cone).__name__.lower()} cone.")
    return {
        "variables": names,
        "integers": graph.integers.tolist(),
        "nodes": [node_entry(node) for node in graph.nodes],
        "rows": [[relation, encoded(p)] for relation, p in rows],
        "cones": [[encoded(p) for p in forms] for forms in cones],
        "nonzero": graph.poles.tolist(),
        "sense": "maximize" if graph.maximize else "minimize",
        "cost": int(graph.objective),
    }
