"""A Sharpe ratio or a convex quadratic over a polyhedron, as one dense quadratic program.

In z = (x, 1) / gain(x), the largest gain / sqrt(risk) has the least risk (Schaible's
transformation). Whatever this does not settle is left to the cone program.
"""

from __future__ import annotations

from itertools import chain

import numpy as np

from fracmodel.certify.state import SolveState
from fracmodel.certify.tangent import Polyhedral, TangentProof, polyhedral
from fracmodel.core.errors import Declined
from fracmodel.linalg.arrays import Array, power_of_two
from fracmodel.linalg.dense_qp import DenseQP, Iterate

# A solution whose t is below this share of its other entries may be a direction to infinity.
_FAR = 1e-6


def run(state: SolveState) -> None:
    """Start from the last solve's active set, and then from those that interior points suggest."""
    program, context = state.program, state.context
    if context.options.solver is not None or (shape := polyhedral(program, context)) is None:
        raise Declined
    hints, scaled = context.cache.hints, _Scaled(shape, program.is_equality)
    last = hints.get("polyhedral") if context.options.warm_start else None
    warm = []
    if last is not None and (last.y.size, last.z.size) == scaled.qp.C.shape:
        warm.append(last._replace(active=last.active | program.is_equality))
    with np.errstate(all="ignore"):
        for guess in chain(warm, scaled.qp.guesses(lambda: context.exhausted)):
            if context.exhausted or (found := scaled.qp.finish(guess)) is None:
                continue
            if found.z[-1] > _FAR * abs(found.z).max() and _offer(state, scaled, found):
                hints["polyhedral"] = found
                context.say("route", f"convex, as a quadratic program in {program.size} variables")
                return state.record()
    raise Declined


def _offer(state: SolveState, scaled: _Scaled, found: Iterate) -> bool:
    """The point goes in only with its proof, so that a later solver starts clean."""
    x, multipliers = scaled.point(found), scaled.multipliers(found)
    if not state.update_bound(TangentProof(x, multipliers)):
        return False
    divisor = 1.0 if scaled.shape.gain is None else np.sqrt(scaled.shape.risk(x))
    state.update_incumbent(x, multipliers / divisor)
    return state.converged


class _Scaled:
    """The quadratic program in units that give Q a unit diagonal and C rows of size one."""

    def __init__(self, shape: Polyhedral, equality: Array) -> None:
        self.shape, risk, gain = shape, shape.risk, shape.gain
        diagonal = risk.matrix.diagonal()
        units = power_of_two(np.where(diagonal > 0, diagonal, diagonal.mean()) ** -0.5)
        C = np.column_stack([shape.G * units, shape.h])
        self.row_sizes = power_of_two(np.sqrt(np.einsum("ij,ij->i", C[:, :-1], C[:, :-1])))
        distances = np.sort(abs(shape.h / self.row_sizes)[shape.h != 0])
        length = float(power_of_two(distances[distances.size // 2])) if distances.size else 1.0
        self.units = np.append(units, 1 / length)
        C[:, -1] /= length
        C /= self.row_sizes[:, None]
        Q = risk.matrix.bordered(risk.f, 0.0 if gain is None else risk.c).toarray()
        Q *= self.units
        Q *= self.units[:, None]
        g = np.append(0 * units, 1.0) if gain is None else np.append(gain.f, gain.c)
        g *= self.units
        self.gain_size = float(power_of_two(float(np.linalg.norm(g))))
        self.qp = DenseQP(Q, g / self.gain_size, C, equality)

    def point(self, found: Iterate) -> Array:
        """x, exactly on the bounds that are active."""
        z, qp = found.z * self.units, self.qp
        x, bounds = z[:-1] / z[-1], np.flatnonzero(found.active & qp.is_bound)
        fixed = qp.variable[bounds]
        x[fixed] = 0.0 - self.shape.h[bounds] / self.shape.G[bounds, fixed]
        return np.asarray(x)

    def multipliers(self, found: Iterate) -> Array:
        """Those of the `TangentProof`."""
        if self.shape.gain is None:
            return np.asarray(2 * found.y / (self.row_sizes * found.z[-1] * self.units[-1]))
        return np.asarray(found.y * self.gain_size / (self.row_sizes * found.level))
