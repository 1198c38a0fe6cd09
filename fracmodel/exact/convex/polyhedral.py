"""A convex ratio of quadratics and piecewise-linear terms, as one quadratic program with kinks.

In z = (x, 1) / gain(x), the largest gain / risk has the least risk (Schaible's transformation), and
in z = (x, 1) / denominator(x) an affine denominator is one (Charnes and Cooper's). Some method
guesses the optimal face, and active-set steps solve on it. Whatever this does not settle is left to
the cone program.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from fracmodel.certify.proof import needs_a_sign
from fracmodel.certify.sign import Minimum, SignProof, SumOfSquares, minimising
from fracmodel.certify.state import SolveState
from fracmodel.certify.tangent import TangentProof
from fracmodel.exact.convex.vertex import best_vertex
from fracmodel.linalg import kinked_interior
from fracmodel.linalg.arrays import Array, power_of_two
from fracmodel.linalg.factor_model import factor_model
from fracmodel.linalg.kinked_qp import KinkedIterate, KinkedQP
from fracmodel.linalg.lines import Lines
from fracmodel.linalg.saddle import DenseHessians, FactoredHessians, Hessians
from fracmodel.linalg.symmetric import Sparse, Symmetric
from fracmodel.model.context import Cache, Context
from fracmodel.model.errors import Declined
from fracmodel.model.program import Program
from fracmodel.presolve.program.polyhedral import BOTTOM, SPARSE_ORDER, TOP, Polyhedral, polyhedral

# A solution whose t is below this share of its other entries may be a direction to infinity.
_FAR = 1e-6
# A sparse matrix with this share of non-zeros is treated as dense.
_FULL = 0.1


def run(state: SolveState) -> None:
    """Solve the program and prove the sign of its denominator, or leave the state as it is."""
    program, context = state.program, state.context
    if context.options.solver is not None or (shape := polyhedral(program, context)) is None:
        raise Declined
    if (tried := context.memo.cached(("attempts", program), list[SolveState])).count(state):
        raise Declined
    tried.append(state)
    with np.errstate(all="ignore"):
        if BOTTOM not in shape.curved and needs_a_sign(program, 0.0):
            state.update_lemma(_sign(program, context))
        _solve(state, shape, "polyhedral")
    context.say("route", f"convex, on the faces of a polyhedron in {program.size} variables")
    state.record()


def _sign(program: Program, context: Context) -> SignProof:
    """A proof that the denominator is never negative."""
    lowest = minimising(program.denominator, program.conic_sides[1], program, context)
    if (evident := SumOfSquares()).checked(lowest, context):
        return evident
    if (shape := polyhedral(lowest, context)) is None:
        raise Declined
    _solve(least := SolveState(lowest, context.quiet()), shape, "least denominator")
    if least.proved is None or not least.bound > 0:
        raise Declined
    return Minimum(least.proved[0], None)


def _solve(state: SolveState, shape: Polyhedral, name: str) -> None:
    context, scaled = state.context, _Scaled(shape, state.context.cache)
    last = context.cache.hints.get(name) if context.options.warm_start else None
    for found in _optima(scaled.qp, last, context):
        if found and found.z[-1] > _FAR * abs(found.z).max() and _offer(state, scaled, found):
            context.cache.hints[name] = found
            return
    raise Declined


def _optima(
    qp: KinkedQP, last: KinkedIterate | None, context: Context
) -> Iterator[KinkedIterate | None]:
    """What each guess at the optimal face leads to. The last solve's face is the first guess."""
    sizes = last and (last.y.size, last.z.size, last.side.size)
    if last and sizes == (*qp.B.shape, qp.lines.count) and not context.exhausted:
        side = last.side.copy()
        side[: qp.walls] = np.minimum(side[: qp.walls], 0.0)
        active = last.active | (np.arange(len(qp.B)) >= len(qp.W))
        yield qp.finish(last._replace(active=active, side=side))
    if qp.curved:
        yield from map(qp.finish, kinked_interior.guesses(qp, lambda: context.exhausted))
    elif not context.exhausted and (vertex := best_vertex(qp, context)) is not None:
        yield qp.finish(vertex)


def _offer(state: SolveState, scaled: _Scaled, found: KinkedIterate) -> bool:
    """The point goes in only with its proof, so that a later solver starts clean."""
    program, proof = state.program, scaled.proof(found)
    if not state.update_bound(proof):
        return False
    x, rows = proof.anchor[: program.size], program.row_count
    duals = proof.multipliers / scaled.denominator(proof.anchor)
    conic = duals[rows : rows + scaled.shape.conic_rows]
    state.update_incumbent(x, duals[:rows], program.conic.shaped(conic) if program.conic else ())
    return state.converged


class _Scaled:
    """The `KinkedQP`, in units that give the risk a unit diagonal, and each row a size of one.

    Every factor is a power of two, so each breakpoint keeps its digits.
    """

    def __init__(self, shape: Polyhedral, cache: Cache) -> None:
        self.shape, lines, count = shape, shape.lines, len(shape.B)
        self.units = units = _units(shape)
        dense = lines.dense * units
        slope, edge = lines.slope * units[lines.variable], lines.edge.copy()
        sizes, edge[lines.dense_at] = abs(slope), dense[:, -1]
        sizes[lines.dense_at] = _norms(dense[:, :-1])
        B = shape.B * units
        self.line_sizes = sizes = power_of_two(sizes)
        W, row_sizes = shape.W * sizes[shape.walls :], _norms(B[:, :-1])
        # t gets the unit of a typical distance from the origin to an equality, or else to any row.
        distances = abs(B[2:, -1]) / row_sizes[2:]
        if (length := _median(distances[len(W) - 2 :])) is None:
            length = _median(np.append(np.delete(abs(edge) / sizes, shape.walls - 1), distances))
        units[-1] = 1 / power_of_two(length or 1.0)
        dense[:, -1] *= units[-1]
        dense /= sizes[lines.dense_at, None]
        dense[lines.dense_at.searchsorted(shape.walls - 1), -1] = -1.0
        B[:, -1] *= units[-1]
        lines = Lines(lines.variable, slope / sizes, lines.edge * units[-1] / sizes, dense)

        squares = np.einsum("ij,ij->i", B, B)
        squares[: len(W)] += np.einsum("ij,ij->i", W, W)
        for row, q in shape.curved.items():
            pivot = (q.matrix.diagonal() * units[: q.f.size] ** 2).max()
            if row == BOTTOM:
                squares[row] = pivot**2
            elif row != TOP and shape.minima[row] < 0:  # the gradient on an ellipsoid's surface
                squares[row] = -pivot * shape.minima[row]
            else:
                squares[row] = (pivot / units[-1]) ** 2 + squares[row] / q.f.size
        self.row_sizes = sizes = power_of_two(np.sqrt(squares))
        B /= sizes[:, None]
        W /= sizes[: len(W), None]

        limits, tail = np.zeros(count), np.zeros(lines.width)
        if shape.is_bottom_affine:
            self.order, limits[-1] = np.array([TOP, *range(2, count), BOTTOM]), 1.0
        else:
            self.order, limits[1] = np.array([BOTTOM, TOP, *range(2, count)]), -1.0
        if (risk := shape.curved.get(BOTTOM)) is not None:
            tail[: risk.f.size], tail[-1] = risk.f / 2, risk.c
            tail *= units * units[-1] / sizes[BOTTOM]
        # x'Ax is x'Ax / t in the user's t, which is `units[-1]` times ours.
        factors = {row: 1 / (sizes[row] * units[-1]) for row in shape.curved}
        factors |= {BOTTOM: 1 / sizes[BOTTOM]}
        if TOP in factors:
            factors[TOP] *= 2 * B[BOTTOM, -1]
        matrices = [(factors[row], q.matrix) for row, q in shape.curved.items()]
        self.qp = KinkedQP(
            lines,
            shape.walls,
            B[self.order],
            W[self.order[: len(W) - shape.is_bottom_affine]],
            limits,
            _hessians(matrices, units[:-1], len(dense) + count, cache),
            [self.order.tolist().index(row) for row in shape.curved],
            tail,
            [-shape.minima[row] * units[-1] / sizes[row] for row in shape.curved],
        )

    def proof(self, found: KinkedIterate) -> TangentProof:
        """The proof at a solution, whose anchor is exactly on the lines that hold it."""
        shape, qp, walls = self.shape, self.qp, self.shape.walls
        z, lines = found.z * self.units, shape.lines
        x, held = z[:-1] / z[-1], np.flatnonzero((found.side == 0) & lines.is_simple)[::-1]
        x[lines.variable[held]] = 0.0 - lines.edge[held] / lines.slope[held]
        y = np.empty(self.order.size)
        y[self.order] = found.y
        y /= self.row_sizes
        multipliers = np.empty(shape.places.size)
        forces = found.forces[:walls] / self.line_sizes[:walls]
        multipliers[shape.places] = np.concatenate([forces, y[2:]]) / y[TOP]
        most = found.y[: len(qp.W)].dot(qp.W)
        slopes = np.where(most > 0, found.forces[walls:] / most, found.side[walls:] > 0)
        return TangentProof(x, multipliers, np.minimum(slopes, 1.0))

    def denominator(self, anchor: Array) -> float:
        """Its value at z = (anchor, 1)."""
        shape, z = self.shape, np.append(anchor, 1.0)
        if (risk := shape.curved.get(BOTTOM)) is not None:
            return float(np.sqrt(risk(anchor[: risk.f.size])))
        kinks = np.maximum(shape.lines.times(z)[shape.walls :], 0.0)
        return float(shape.B[BOTTOM].dot(z) + shape.W[BOTTOM].dot(kinks))


def _median(distances: Array) -> float | None:
    found = np.sort(distances[(distances > 0) & (distances < np.inf)])
    return float(found[found.size // 2]) if found.size else None


def _norms(rows: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def _units(shape: Polyhedral) -> Array:
    """From the first matrix's diagonal. Other variables match their neighbours in dense rows."""
    units = np.zeros(shape.lines.width)
    for q in list(shape.curved.values())[:1]:
        diagonal = q.matrix.diagonal()
        units[: diagonal.size] = np.where(diagonal > 0, diagonal**-0.5, 0.0)
    if not (known := units[:-1] > 0).all():
        rows = abs(np.concatenate([shape.lines.dense, shape.B])[:, :-1])
        weighed = rows * (units[:-1] if known.any() else 1.0)
        typical = weighed.sum(axis=1) / np.count_nonzero(weighed, axis=1)
        rows = rows[typical > 0] / typical[typical > 0, None]
        found = np.count_nonzero(rows, axis=0) / rows.sum(axis=0)
        found = np.where(found > 0, found, np.median(units[:-1][known]) if known.any() else 1.0)
        units[:-1] = np.where(known, units[:-1], found)
    return power_of_two(units)


def _is_full(A: Symmetric) -> bool:
    return isinstance(A, Sparse) and A.base.nnz > _FULL * A.order**2


def _hessians(
    matrices: list[tuple[float, Symmetric]], units: Array, rows: int, cache: Cache
) -> Hessians:
    """Factored where that leaves small equations, beside this many dense `rows`."""
    if units.size <= SPARSE_ORDER or not matrices:
        return DenseHessians(matrices, units)
    matrices = [(factor, A.dense if _is_full(A) else A) for factor, A in matrices]
    found = (
        cache.cached(("factors", A), partial(factor_model, A.data)) if A.is_dense else A
        for _, A in matrices
    )
    models = [A for A in found if isinstance(A, Sparse) and (A.weights > 0).all()]
    if len(models) == len(matrices):
        is_separate = np.zeros(units.size, bool)
        for A in models:
            is_separate[: A.order] |= A.base.diagonal() > 0
        for A in models:
            is_separate[: A.order] &= np.diff(A.base.indptr) <= (A.base.diagonal() > 0)
        core, rank = np.flatnonzero(~is_separate), sum(A.weights.size for A in models)
        if core.size <= SPARSE_ORDER and 2 * (core.size + rank + rows) < units.size:
            return FactoredHessians(matrices, units, models, core)
    if 2 * rows < units.size and not any(A.is_dense for _, A in matrices):
        raise Declined  # a sparse solver is faster
    return DenseHessians(matrices, units)
