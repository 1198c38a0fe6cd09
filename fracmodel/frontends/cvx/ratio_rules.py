"""Expressions that hold several ratios: vectors of them, their sums, extremes and logarithms.

Each ratio stands in as one more coordinate, numbered from `_FIRST`. The ordinary rules then index,
stack, weigh and add ratios as they do variables, and may do anything but multiply them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from fracmodel.frontends.cvx import affine_rules as affine
from fracmodel.frontends.cvx import internals, maps, polynomial, values
from fracmodel.frontends.cvx.atoms import needs_a_sign
from fracmodel.frontends.cvx.guards import Guards
from fracmodel.frontends.cvx.polynomial import LinearMap, Polynomial
from fracmodel.frontends.cvx.rules import rule_for
from fracmodel.frontends.cvx.values import Fraction, Peak, Refusal, Root, Unread, Value
from fracmodel.model.ratios import IDENTITY, LOG, Outer

_FIRST = 2**40
_MODULI = cp.abs, cp.norm_inf


@dataclass(frozen=True, eq=False)
class Quotients:
    """The vector `outer(top / bottom)`, with the square root of each side that is flagged.

    `marks` name the entries of the user's atom whose domain that of `outer` stands for.
    """

    top: Polynomial
    bottom: Polynomial
    root_top: bool = False
    root_bottom: bool = False
    outer: Outer = IDENTITY
    node: Any = None
    marks: tuple[tuple[int, int, int], ...] = ()

    def entry(self, i: int) -> Quotients:
        rows = np.array([i])
        top, bottom = self.top.take(rows), self.bottom.take(rows)
        return replace(self, top=top, bottom=bottom, marks=self.marks[i : i + 1])


@dataclass(frozen=True, eq=False)
class Ratios(Unread):
    """A value that is not quadratic, but is `mix` of x and the entries of the `blocks` in turn."""

    mix: Polynomial | Peak
    blocks: tuple[Quotients, ...]


Mixed = tuple[Value, tuple[Quotients, ...]]
# Quotients, each as a weight, a block and a place in it; and the polynomial that is added to them.
Entry = tuple[list[tuple[float, Quotients, int]], Polynomial]


def read(node: Any, args: Sequence[Value], unread: Unread, guards: Guards | None) -> Unread:
    """The atom as `Ratios` if it can be, and else `unread`."""
    for arg in args:
        if isinstance(arg, Unread) and not isinstance(
            arg, Ratios
        ):  # `unread` may be the `Ratios` of another argument alone
            return arg
    try:
        mix, blocks = _apply(node, [lifted(arg) for arg in args], guards)
        if isinstance(mix, Root):
            mix = values.as_peak(mix)
        p = mix.candidates if isinstance(mix, Peak) else mix
        if not isinstance(p, Polynomial) or p.is_complex:
            raise Refusal
        if any(_has_ratios(side) for _, *sides in p.products for side in sides):
            raise Refusal
        if guards is not None and not all(guards.is_real(block.top) for block in blocks):
            raise Refusal
    except Refusal:
        return Unread(unread.culprit, unread.why)
    blocks = tuple(replace(block, top=block.top.real()) for block in blocks)
    return Ratios(unread.culprit, unread.why, mix, blocks)


def lifted(value: Value) -> Mixed:
    """Any value that was read, with its ratios and roots as coordinates."""
    if isinstance(value, Ratios):
        return value.mix, value.blocks
    if isinstance(value, Peak):
        candidates, blocks = lifted(value.candidates)
        return replace(value, candidates=candidates), blocks
    if isinstance(value, Root):
        block = Quotients(value.radicand, _ones(value.size), root_top=True)
        return _symbols(value.size).scaled(value.scale).shifted(value.offset), (block,)
    if isinstance(value, Fraction):
        top, bottom = (lifted(side.value) for side in (value.top, value.bottom))
        mix, blocks = _divided(top, bottom, value.node)
        return mix.scaled(np.array([value.scale])).shifted(np.array([value.offset])), blocks
    if isinstance(value, Unread):
        raise Refusal
    return value, ()


def is_divided(value: Value) -> bool:
    """Whether it was written with a division by a variable, which no DCP expression has."""
    nodes = [block.node for block in value.blocks] if isinstance(value, Ratios) else []
    nodes += [value.node] if isinstance(value, Fraction) else []
    return any(isinstance(node, internals.DivExpression) for node in nodes)


def entries(mix: Polynomial, blocks: tuple[Quotients, ...]) -> list[Entry]:
    """Each entry as its quotients and the rest."""
    starts = np.cumsum([_FIRST] + [block.top.size for block in blocks])
    found: list[Entry] = []
    for i in range(mix.size):
        p = mix.take(np.array([i]))
        if p.linear is None:
            found.append(([], p))
            continue
        weights, _, places = maps.entries(p.linear.matrix, 1)
        order = np.argsort(places)
        weights, columns = weights[order], p.linear.columns[places[order]]
        k = int(columns.searchsorted(_FIRST))
        owners = starts.searchsorted(columns[k:], side="right") - 1
        parts = [
            (float(w), blocks[b], column - starts[b])
            for w, column, b in zip(weights[k:], columns[k:], owners, strict=True)
        ]
        linear = LinearMap(weights[None, :k], columns[:k]) if k else None
        found.append((parts, p._replace(linear=linear)))
    return found


def _apply(node: Any, args: list[Mixed], guards: Guards | None) -> Mixed:
    if not isinstance(node, internals.Atom):
        raise Refusal
    fixed = [values.is_constant(mix) for mix, _ in args]
    if isinstance(node, cp.log):  # log1p is a subclass
        mix, blocks = args[0]
        shift = np.full(node.size, float(isinstance(node, cp.log1p)))
        return _monotone(node, (mix.shifted(shift), blocks), LOG, guards)
    if isinstance(node, cp.Power):
        return _power(node, args[0], float(args[1][0].item()), guards)
    if isinstance(node, cp.quad_over_lin) and fixed[1] and args[1][0].item() > 0:
        squares, blocks = _power(node, args[0], 2.0, guards)
        total = affine.summed_along(node, squares)
        return total.scaled(np.full(node.size, 1 / args[1][0].item())), blocks
    if isinstance(node, internals.DivExpression) and not fixed[1]:
        mixes = affine.broadcast(node, [mix for mix, _ in args])
        return _divided((mixes[0], args[0][1]), (mixes[1], args[1][1]), node)
    if not any(blocks for _, blocks in args):
        raise Refusal
    if isinstance(node, cp.Pnorm) and node.original_p == 2:
        return _norms(node, args[0])
    if isinstance(node, cp.multiply) and not any(fixed):
        mixes = affine.broadcast(node, [mix for mix, _ in args])
        k = int(bool(args[1][1]))
        return _times((mixes[k], args[k][1]), mixes[1 - k], bool(args[1 - k][1]))
    if not isinstance(node, (internals.AffAtom, cp.max, cp.min, cp.maximum, cp.minimum, *_MODULI)):
        raise Refusal
    mixes, blocks = _renumbered(args)
    return rule_for(type(node))(node, *mixes), blocks


def _norms(node: Any, arg: Mixed) -> Mixed:
    """Norms of affine ratios, each over the denominator that its entries share: |a / d - u|."""
    inner = [_absorbed(*_single(entry)) for entry in entries(values.as_polynomial(arg[0]), arg[1])]
    blocks = []
    for first, *others in ([inner[i] for i in group] for group in affine.groups(node).T):
        gaps = (polynomial.add([q.bottom, first.bottom.negated()]) for q in others)
        if any(q.root_top or q.top.degree > 1 for q in (first, *others)) or not (
            all(q.root_bottom == first.root_bottom for q in others) and all(map(_is_zero, gaps))
        ):
            raise Refusal
        squares = polynomial.squared_magnitude(polynomial.stack([q.top for q in (first, *others)]))
        blocks.append(replace(first, top=squares.summed(), root_top=True))
    return _symbols(len(blocks)), tuple(blocks)


def _is_zero(p: Polynomial) -> bool:
    return not (p.products or p.constant.any() or (p.linear and maps.stored(p.linear.matrix).any()))


def _renumbered(args: list[Mixed]) -> tuple[list[Value], tuple[Quotients, ...]]:
    """The mixes over one list of all their blocks."""
    mixes, start = [], 0
    for mix, blocks in args:
        mixes.append(_moved(mix, start) if blocks and start else mix)
        start += sum(block.top.size for block in blocks)
    return mixes, tuple(block for _, blocks in args for block in blocks)


def _moved(mix: Polynomial | Peak, by: int) -> Polynomial | Peak:
    if isinstance(mix, Peak):
        assert isinstance(mix.candidates, Polynomial)
        return replace(mix, candidates=_moved(mix.candidates, by))  # type: ignore[arg-type]
    if mix.linear is None:
        return mix
    matrix, columns = mix.linear
    return mix._replace(linear=LinearMap(matrix, columns + by * (columns >= _FIRST)))


def _divided(top: Mixed, bottom: Mixed, node: Any) -> Mixed:
    if isinstance(peak := top[0], Peak) and not isinstance(bottom[0], Peak):
        # A positive denominator does not change which candidate is the largest.
        below = values.lifted(bottom[0]).take(np.repeat(np.arange(peak.size), peak.width))
        mix, blocks = _divided((peak.candidates, top[1]), (below, bottom[1]), node)
        return replace(peak, candidates=mix), blocks
    is_nested = any(block.bottom.degree for block in bottom[1]) and not isinstance(bottom[0], Peak)
    if is_nested and not top[1] and not (number := values.as_polynomial(top[0])).degree:
        mix, blocks = _inverted(bottom)
        return mix.scaled(number.constant), blocks
    (above, root_top, scale), (below, root_bottom, divisor) = _side(top), _side(bottom)
    if (divisor <= 0).any():
        raise Refusal
    block = Quotients(above, polynomial.collected(below.real()), root_top, root_bottom, node=node)
    return _symbols(above.size).scaled(scale / divisor), (block,)


def _inverted(ratios: Mixed) -> Mixed:
    """One over each entry, such as 1 / (1 + a / b), which is b / (a + b).

    It is held as a first power, whose domain keeps the condition that b is not negative.
    """
    blocks = []
    for entry in entries(values.as_polynomial(ratios[0]), ratios[1]):
        q = _absorbed(*_single(entry))
        sides = q.bottom, q.top.real(), q.root_bottom, q.root_top
        blocks.append(Quotients(*sides, Outer("power", 1.0), q.node))
    return _symbols(len(blocks)), tuple(blocks)


def _side(side: Mixed) -> tuple[Polynomial, bool, Any]:
    """A numerator or a denominator as a polynomial, whether its root is meant, and a factor."""
    mix = values.as_polynomial(side[0])
    if not _has_ratios(mix):
        return mix, False, np.ones(mix.size)
    if any(block.bottom.degree for block in side[1]):
        raise Refusal
    parts = [_single(entry) for entry in entries(mix, side[1])]
    if any(c or not q.root_top or q.outer != IDENTITY for _, q, c in parts):
        raise Refusal
    radicands = polynomial.stack([q.top for _, q, _ in parts])
    return radicands, True, np.array([w for w, _, _ in parts])


def _single(entry: Entry) -> tuple[float, Quotients, float]:
    """An entry as `weight * quotient + constant`."""
    parts, rest = entry
    if not parts:
        return 1.0, Quotients(rest, _ones(1)), 0.0
    if len(parts) > 1 or rest.degree:
        raise Refusal
    weight, block, place = parts[0]
    return weight, block.entry(place), float(rest.constant[0])


def _times(ratios: Mixed, factors: Value, both: bool) -> Mixed:
    if both:
        raise Refusal
    blocks, factors = [], values.as_polynomial(factors)
    for i, entry in enumerate(entries(values.as_polynomial(ratios[0]), ratios[1])):
        w, q, c = _single(entry)
        if c or q.root_top or q.outer != IDENTITY:
            raise Refusal
        top = values.product(q.top.scaled(np.array([w])), factors.take(np.array([i])))
        blocks.append(replace(q, top=top))
    return _symbols(len(blocks)), tuple(blocks)


def _monotone(node: Any, arg: Mixed, outer: Outer, guards: Guards | None) -> Mixed:
    """An increasing function of each entry."""
    mix, blocks = arg
    if isinstance(mix, Peak) and mix.sign < 0:  # f(min(r)) = min(f(r)), on the same domain
        mix_of, blocks = _monotone(node, (values.negated(mix.candidates), blocks), outer, guards)
        return replace(mix, candidates=mix_of.negated()), blocks
    mix = values.as_polynomial(mix)
    marks = tuple((id(node), i, mix.size) for i in range(mix.size))
    if not _has_ratios(mix):
        block = Quotients(mix, _ones(mix.size), outer=outer, node=node, marks=marks)
        return _symbols(mix.size), (block,)
    inner = [_absorbed(*_single(entry)) for entry in entries(mix, blocks)]
    return _symbols(mix.size), tuple(
        replace(q, outer=outer, marks=(m,)) for q, m in zip(inner, marks, strict=True)
    )


def _absorbed(w: float, q: Quotients, c: float) -> Quotients:
    """`w * q + c` as one plain quotient."""
    if q.outer != IDENTITY or (c and (q.root_top or q.root_bottom)) or (q.root_top and w < 0):
        raise Refusal
    top = q.top.scaled(np.array([w * w if q.root_top else w]))
    return replace(q, top=polynomial.add([top, q.bottom.scaled(np.array([c]))]) if c else top)


def _power(node: Any, base: Mixed, p: float, guards: Guards | None) -> Mixed:
    mix = base[0]
    if p == 1:
        return base
    if p < 0:
        inverse = _divided((_ones(node.size), ()), base, node)
        if p == -1:
            return inverse
        plain = tuple(replace(block, outer=IDENTITY) for block in inverse[1])
        return _monotone(node, (inverse[0], plain), Outer("power", -p), guards)
    if needs_a_sign(p):
        return _monotone(node, base, Outer("power", p), guards)
    blocks = []
    for entry in entries(values.as_polynomial(mix), base[1]):
        w, q, c = _single(entry)
        q = _absorbed(abs(w), q, c * np.sign(w))
        sides = [(q.top, q.root_top), (q.bottom, q.root_bottom)]
        keeps_domain = q.root_bottom or not _has_a_domain(node)
        if keeps_domain and all(root or side.degree < 2 for side, root in sides):
            top, bottom = (side if root else values.product(side, side) for side, root in sides)
            outer = IDENTITY if p == 2 else Outer("power", p / 2)
            blocks.append(Quotients(top, bottom, outer=outer, node=q.node))
        elif q.bottom.degree and (guards is None or q.root_top or guards.is_nonnegative(q.top)):
            blocks.append(replace(q, outer=Outer("power", p)))
        else:
            raise Refusal
    return _symbols(len(blocks)), tuple(blocks)


def _has_a_domain(node: Any) -> bool:
    """Whether it holds an atom, such as inv_pos, whose divisor CVXPY requires to be positive."""
    pending = list(node.args)
    while pending:
        atom = pending.pop()
        if isinstance(atom, cp.Power) and atom.p.value < 0:
            return True
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].variables():
            return True
        pending += atom.args
    return False


def _has_ratios(p: Polynomial) -> bool:
    return p.linear is not None and bool(p.linear.columns[-1] >= _FIRST)


def _symbols(size: int) -> Polynomial:
    return Polynomial(np.zeros(size), LinearMap(None, _FIRST + np.arange(size)))


def _ones(size: int) -> Polynomial:
    return Polynomial(np.ones(size))
