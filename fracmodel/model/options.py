"""The options of a solve, validated before any work."""

from __future__ import annotations

import difflib
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import cvxpy as cp

from fracmodel.model.errors import OptionError

BACKENDS = ("auto", "diagonalization", "subspace", "sdp", "sdp-newton", "convex", "tree", "minlp")


# CVXPY's keywords that choose how it compiles or searches, and so have no bearing here.
_IDLE = {"qcp", "gp", "nlp", "low", "high", "enforce_dpp", "ignore_dpp", "canon_backend", "bibtex"}
# CVXPY's keywords that ask for something else, unless they have these values.
_ONLY = {"requires_grad": (False,), "method": (None, "fracmodel")}
# What other solvers call our options, in lower case and without separators.
_ELSEWHERE = {
    "tol": "mipgap miprelgap gap relgap reltol rtol eps epsrel tolgaprel limitsgap ratiogap",
    "abs_tol": "mipgapabs mipabsgap absgap abstol atol epsabs tolgapabs limitsabsgap",
    "time_limit": "timelimit timelimitsecs timeout maxtime maxseconds limitstime",
    "max_iters": "maxiter nodelimit maxnodes mipmaxnodes iterationlimit limitsnodes",
}


@dataclass(frozen=True)
class Options:
    """See `Problem.solve`. None stands for the default of the route taken."""

    backend: str = "auto"
    tol: float | None = None
    abs_tol: float = 0.0
    max_iters: int | None = None
    time_limit: float | None = None
    warm_start: bool = True
    callback: Callable[[Any], object] | None = None
    verbose: bool = False
    solver: str | None = None
    preconditioner: Any = None
    seed: int = 0

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Options:
        """Options from `solve`'s keywords, or CVXPY's, naming any that is unknown."""
        known = cls.__dataclass_fields__
        ours = {}
        for name, value in keywords.items():
            if name in known:
                ours[name] = value
            elif name in _ONLY and value not in _ONLY[name]:
                raise OptionError(f"fracmodel has no {name}={value!r}. Use CVXPY's own Problem.")
            elif name not in _ONLY and name not in _IDLE:
                raise _unknown("option", name, list(known))
        first = ours.get("backend", "auto")  # the first argument of CVXPY's solve is the solver
        if first is None or (isinstance(first, str) and first.upper() in cp.settings.SOLVERS):
            if first and ours.get("solver") not in (None, first):
                raise OptionError(f"two solvers are named: {first!r} and {ours['solver']!r}.")
            ours |= {"backend": "auto", "solver": first or ours.get("solver")}
        return cls(**ours)

    def __post_init__(self) -> None:
        if not isinstance(self.backend, str) or self.backend not in BACKENDS:
            raise _unknown("backend", self.backend, list(BACKENDS))
        for name, kind, least, most, wanted in (
            ("tol", Real, math.ulp(0), math.nextafter(1, 0), "a number between 0 and 1"),
            ("abs_tol", Real, 0, sys.float_info.max, "a number, zero or more"),
            ("max_iters", Integral, 1, math.inf, "a positive whole number"),
            ("time_limit", Real, 0, math.inf, "a number of seconds, zero or more"),
            ("seed", Integral, 0, math.inf, "a whole number, zero or more"),
        ):
            value: Any = getattr(self, name)
            if value is None:
                continue
            is_number = isinstance(value, kind) and not isinstance(value, bool)
            if not (is_number and least <= value <= most):
                raise OptionError(f"{name} must be {wanted}, not {value!r}.")
        if self.solver is not None and not isinstance(self.solver, str):
            raise OptionError(f"solver must be the name of a CVXPY solver, not {self.solver!r}.")
        if self.callback is not None and not callable(self.callback):
            raise OptionError(f"callback must be a function of one step, not {self.callback!r}.")
        given = self.preconditioner
        if given is not None and not (callable(given) or hasattr(given, "shape")):
            raise OptionError("preconditioner must be a matrix, a LinearOperator or a function.")


def _unknown(kind: str, name: object, known: list[str]) -> OptionError:
    plain = "".join(filter(str.isalpha, str(name).lower()))
    close = [ours for ours in known if plain in _ELSEWHERE.get(ours, "").split()]
    close = close or difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return OptionError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")
