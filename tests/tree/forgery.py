"""Read and alter the steps of a tree's certificate."""

from dataclasses import replace


def steps_of(certificate, kind):
    return [step for node in certificate.tree for step in node.steps if isinstance(step, kind)]


def forged(certificate, kind, change):
    """The certificate with `change(step)` in place of each step of this kind."""
    tree = tuple(
        replace(node, steps=[change(s) if isinstance(s, kind) else s for s in node.steps])
        for node in certificate.tree
    )
    return replace(certificate, tree=tree)
