"""Fix the scale of variables whose scale changes nothing, by the checker's step for that."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from fracmodel.check import ONE, ZERO, add, require
from fracmodel.export.encoding import exact, node_entry, text
from fracmodel.export.writer import Writer
from fracmodel.linalg.arrays import Array
from fracmodel.model.graph import Graph, Row
from fracmodel.model.node_table import NodeTable, combination, entry


@contextmanager
def on_spheres(writer: Writer, graph: Graph, groups: list[Array]) -> Iterator[Graph]:
    """The graph with each group at length one. Once that is refuted, so is a length of zero."""
    known, table = writer.known, NodeTable(graph.size, graph.nodes)
    rows = {f"r{i}": row for i, row in enumerate(graph.rows)}
    for name, row in list(rows.items()):
        p, constant = known.facts[name][0], -row.form.constant
        if constant < 0 or (constant and row.equality):  # g >= c > 0 leaves g >= 0 at any scale
            sign = ONE if constant < 0 else -ONE
            terms = [[[[text(sign)]], name], [[[text(abs(p.get((), ZERO)))]]]]
            form = combination([(float(sign), row.form._replace(constant=0.0))])
            rows[writer.derive(add({}, exact(form), -ONE), terms)] = Row(form)
    spheres = []
    for group in groups:
        is_orthant = all(known.box[j][0] >= 0 for j in group.tolist())
        parts = (table.power(entry(j), 1.0 if is_orthant else 2.0) for j in group.tolist())
        length = table.column(combination((1.0, part) for part in parts))
        for node in table.nodes[len(known.box) - graph.size :]:
            writer.define(node_entry(node))
        writer.run("split", length, ">", "0")
        writer.run("scale", group.tolist(), length)
        spheres.append(Row(entry(length)._replace(constant=-1.0), equality=True))
    kept = (row for name, row in rows.items() if known.facts[name][0])
    yield replace(graph, nodes=tuple(table.nodes), rows=(*kept, *spheres))
    for _ in groups:
        writer.run("close")
        writer.propagate()
        require(writer.is_refuted, "variables of free scale may all be zero")
