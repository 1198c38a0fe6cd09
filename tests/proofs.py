"""Reach the evidence inside a certificate, under its reductions and premises."""

from dataclasses import replace


def core(holder):
    return core(holder.proof) if hasattr(holder, "proof") else holder


def with_core(holder, **changes):
    """The certificate with these fields of its innermost proof changed."""
    if hasattr(holder, "proof"):
        return replace(holder, proof=with_core(holder.proof, **changes))
    return replace(holder, **changes)
