"""Every tolerance that decides a status, with its reason.

Thresholds that only steer a search stay beside that search: if one is wrong, a solve is slower or
ends with a lower status, but is never wrongly `optimal`.
"""

from __future__ import annotations

from fracmodel.linalg.arrays import EPS, ROUNDING

# The gap between value and bound, as a fraction of the value: half the digits of a double.
DEFAULT_TOL = 1e-8
# The same where a conic solver, which reaches about eight digits, limits the accuracy.
CONIC_TOL = 1e-6

# A row holds if it is within this fraction of its terms. Solvers aim at `FEASIBLE`, a hundred times
# closer, so that mapping their point back to the user's variables does not lose it.
MAX_VIOLATION, FEASIBLE = 1e-10, 1e-12
# The same for a constraint that is not quadratic, which only a conic solver's point can meet.
MAX_CONE_VIOLATION = 1e-8
# A linear solve leaves each entry an error relative to the largest. So in judging rounding, no
# entry counts as smaller than this fraction of the largest.
LEAST_ENTRY = 1e-3
# Bounds such as 1e9 often stand for none. So an interval counts as no longer than this, where its
# length would excuse an error at a point that is near zero.
LONGEST_UNIT = 1e3
# In the user's model a quadratic row must also hold to this fraction of its size near the point.
LOCAL_VIOLATION = 1e-9
# A point is returned in floats. Rounding it may move the value, or a row, by this fraction.
POINT_ROUNDING = 1e-6
# Data are collinear along an axis if their residual there is within this fraction of its terms,
# which is what rounding each entry a few times leaves.
COLLINEAR = 3 * EPS
# A quantity below this fraction of its terms has lost digits that another origin would give back.
CANCELLED = 1e-4
# Where a quantity is zero, its error is measured against that of the user's own expression. A
# refined pass must be within the first fraction of it. Failing that, a pass within the second
# stands.
REFINED, AS_WRITTEN = 1e-9, 1e4

# The error of a proof, which sums many terms and factorises them, as a fraction of those terms.
NOISE = 1e-13
# One rounding error may exceed another by this factor and still be of the same order. A sign is
# beyond rounding at this many errors from zero.
SLACK = 100
# `ROUNDING` allows 16 roundings a term, where two are usual.
PESSIMISM = 8
# So this is the usual error of a form, as a fraction of its terms.
USUAL_ERROR = ROUNDING / PESSIMISM
# A denominator within this many such errors of zero may be zero.
POLE_ERRORS = 4
# A reduced program must match the one that it came from to this fraction of the terms, at a probe.
AGREEMENT = 1e-8
# The user's own expression must match what was read, and hold at the answer, within the change that
# this fraction of each datum and variable makes. It is well above every tolerance on a point, as a
# row held to 1e-10 of its squared terms holds a norm to only 1e-5 of its terms.
MISREADING = 1e-5
# A replay reads a member of a batch alone, with other last bits. So a stack's proofs must hold with
# this many times the allowance for rounding.
SPARE = 1.25
# In a max-min step, a bound on the slack beyond this fraction of its floor may be the floor's own.
NEAR_THE_DEPTH = 0.99

# Beyond this condition a Gram matrix leaves a point fewer digits than QR would, unless the residual
# is large, that is, unless the value is above the second fraction of its terms.
SQUARED_CONDITION, LARGE_RESIDUAL = 1e5, 1e-2

# A value whose gap or rounding is above this fraction of it cannot be compared with another
# frame's.
TWO_DIGITS = 1e-2

# An infimum is believed if a feasible point comes this close, relative to the objective's scale.
APPROACH = 1e-3
# `unbounded` is believed if a feasible point beats that scale by this factor. Along a skewed flat
# axis a linear fall soon meets the rounding of the squares, so much more cannot be asked.
FALL = 100
# An infimum of zero has no relative gap, so its bound must be within this fraction of that scale.
ZERO_LIMIT = 1e-8
# A point is not on its way to infinity if it is below this fraction of one that is.
ORDINARY = 1e-2
# Where a denominator touches zero along the boundary, rounding moves its minimum by about the root
# of its own error, which is this many such errors.
TANGENT = 1e6
# Under a bound on gen_lambda_max(A, B), the least eigenvalue of B must be this fraction of its
# largest. The tolerance of a cone, over this, is how far the bound itself may be missed.
DEFINITE_PENCIL = 1e-4
# A concave denominator that is zero at a vertex may miss by this fraction of its largest value.
TOUCHING = 4096 * EPS

# Entries this small, relative to the rest, may stand for an exact zero.
TINY_ENTRY = 1e-11
# A value this small, relative to its terms, is zero to first order in a computed point's error.
FIRST_ORDER = 1e-6
# A denominator that cancels by more than this is near a pole, and may not widen the floor.
POLE_CANCELLATION = 1e6
# A point this many times longer than any length in the data is on its way to infinity.
FAR_OUT = 1e3
# Below this balanced ratio, ratio times the denominator's rounding could hide a pole.
LOWEST_RATIO = -1e8
# A direction is inside a row beyond doubt at this fraction of the form's size.
STRICTLY_FEASIBLE = 1e-10
# The error of a factorisation grows with the length of its inner products, taken as at most this.
LONGEST_SUM = 4000
# A minimum is zero if it is within this many times the rounding error at a typical point.
ZERO_MINIMUM = 16
# A conic solver cannot tell a balanced number from zero below this.
CONIC_ZERO = 1e-8
# A point is far if entries of its size would give a row terms of this many times its constant.
LOST_CONSTANT = 1e5
# An ordinary point is within this many units of the origin, and is as good as an infimum if their
# costs agree to this fraction.
ORDINARY_DISTANCE, TIE = 1e2, 1e-7
# An interval that propagation has left no longer than this fraction of its ends, or of its whole
# range, is a point and its rounding.
POINT = 1e-12
# Duals are reported if they cancel the gradient to the first share of it, on the rows that hold
# with equality to the second share of theirs.
STATIONARY, ACTIVE_ROW = 1e-5, 1e-7

# SCIP's constraints hold to an absolute 1e-6, and at less it goes wrong beside a pole. So its bound
# may lie the first number from our checked value, but no more than the second share of that.
SCIP_GAP, SCIP_RELATIVE_GAP = 1e-5, 1e-3


def loose(tol: float) -> float:
    """The second tolerance, which separates `optimal_inaccurate` from `feasible`."""
    return max(1e-5, 100 * tol) if tol < 1e-4 else max(1e-2, tol)
