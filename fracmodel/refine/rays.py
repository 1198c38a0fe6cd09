"""After a search that found no bound, look for a ray along which a ratio of quadratics has none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fracmodel.certify.judge import judge
from fracmodel.certify.state import SolveState
from fracmodel.exact.sdp import recession
from fracmodel.linalg.arrays import Array
from fracmodel.local.nlp import LocalNLP
from fracmodel.model.context import Context
from fracmodel.model.interface import Model
from fracmodel.model.program import Program
from fracmodel.model.result import Outcome
from fracmodel.refine import claims
from fracmodel.refine.frames import Frame
from fracmodel.refine.passes import Pass


def along_a_ray(model: Model, program: Program, x: Array, context: Context) -> Outcome | None:
    """`unbounded`, if a ray from the feasible x shows it and the user's model confirms that."""
    if program.features - {"integers"} or not context.seconds_left:
        return None
    state, origin = SolveState(program, context), np.zeros(program.size)
    # The search's point may be too far out to have digits, so take its least feasible multiple.
    for shrunk in (x / 10.0**k for k in range(int(np.log10(abs(x).max() + 1)), -1, -1)):
        if program.integers is not None:
            shrunk[program.integers] = np.rint(shrunk[program.integers])
        if state.update_incumbent(shrunk):
            x = shrunk
            break
    downhill = np.nan_to_num(-LocalNLP(program).cost.slope(x)[1])
    for ray in (ray for guess in (downhill, x) for ray in recession.rays(program, x, guess)):
        if state.update_unbounded(ray):
            claims.check(Pass(model, program, origin, Frame(origin), state))
        if state.is_unbounded:
            return replace(judge(state), backend="tree")
    return None
