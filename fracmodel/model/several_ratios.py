"""The views of a model that hold more than one plain ratio, and still have exact methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain
from typing import Self

from fracmodel.linalg.arrays import Array
from fracmodel.model.program import Program
from fracmodel.model.quadratic import Quadratic
from fracmodel.model.ratios import IDENTITY, Combine, Outer, RatioRow, Term, combined


@dataclass(frozen=True, eq=False)
class SeveralRatios(Program):
    """A max-min or a min-max, or any objective under `ratio_rows`, which are further constraints.

    Where there are `terms`, the objective is their largest or least, as `combine` says, and the
    program's own ratio is the placeholder 0 / 1.
    """

    terms: tuple[Term, ...] = ()
    combine: Combine = "max"
    ratio_rows: tuple[RatioRow, ...] = ()

    @cached_property
    def features(self) -> frozenset[str]:
        present = {"max-min": self.terms, "ratios in constraints": self.ratio_rows}
        return as_program(self).features | {name for name, held in present.items() if held}

    @property
    def is_worst_case(self) -> bool:
        """Whether the cost is the largest of the `costs`, and not the least."""
        return not self.terms[1:] or self.combine == ("min" if self.maximize else "max")

    @property
    def costs(self) -> list[Term]:
        """The terms, negated if the objective is maximised."""
        return [term.scaled(-1.0) if self.maximize else term for term in self.terms]

    @property
    def ratios(self) -> Sequence[Term]:
        return self.terms or super().ratios

    @property
    def sides(self) -> list[Quadratic]:
        """The numerator and the denominator, and then those of each term."""
        return [*super().sides, *_sides(self.terms)]

    @property
    def forms(self) -> list[Quadratic]:
        return [*super().forms, *(q for row in self.ratio_rows for q in _sides(row.terms))]

    def with_forms(self, forms: Iterable[Quadratic]) -> Self:
        rest = iter(forms)

        def moved(terms: tuple[Term, ...]) -> tuple[Term, ...]:
            return tuple(replace(t, numerator=next(rest), denominator=next(rest)) for t in terms)

        own, terms = [next(rest), next(rest)], moved(self.terms)
        program = super().with_forms(chain(own, rest))
        rows = tuple(replace(row, terms=moved(row.terms)) for row in self.ratio_rows)
        return replace(program, terms=terms, ratio_rows=rows)

    def describe(self) -> str:
        text = super().describe()
        if self.terms:
            sense, _, rest = text.partition(" ")
            text = f"{sense} the {self.combine} of {len(self.terms)} terms;{rest.partition(';')[2]}"
        return text + f", of which {len(self.ratio_rows)} stand for ratios" * bool(self.ratio_rows)

    def objective(self, x: Array) -> float:
        if not self.terms:
            return super().objective(x)
        return combined((term(x) for term in self.terms), self.combine)


@dataclass(frozen=True, eq=False)
class FunctionOfRatio(SeveralRatios):
    """The case of a single term, a logarithm or a power of a ratio, with no ratio rows."""

    @cached_property
    def features(self) -> frozenset[str]:
        return as_program(self).features | {"a function of a ratio"}


def _sides(terms: Iterable[Term]) -> list[Quadratic]:
    return [q for term in terms for q in (term.numerator, term.denominator)]


def as_program(program: Program) -> Program:
    """What a view holds as a `Program`: no terms, and no ratio rows."""
    return Program(*(getattr(program, each.name) for each in fields(Program)))


def view_of(
    program: Program,
    terms: Sequence[Term] = (),
    combine: Combine = "max",
    ratio_rows: Sequence[RatioRow] = (),
) -> Program:
    """The narrowest view of a program with these terms and ratio rows, in place of any others."""
    if not (terms or ratio_rows):
        return program if type(program) is Program else as_program(program)
    is_function = len(terms) == 1 and terms[0].outer != IDENTITY and not ratio_rows
    own = {each.name: getattr(program, each.name) for each in fields(Program)}
    kind = FunctionOfRatio if is_function else SeveralRatios
    return kind(**own, terms=tuple(terms), combine=combine, ratio_rows=tuple(ratio_rows))


def several_ratios(program: Program) -> SeveralRatios:
    """The program, for code that is only shown this view."""
    assert isinstance(program, SeveralRatios)
    return program


def with_ratio(program: Program, term: Term) -> Program:
    """The plain `Program` whose objective is one term, without its `outer`."""
    top, bottom, scale, offset = term.numerator, term.denominator, term.weight, term.offset
    if not (term.root_numerator or term.root_denominator) and (scale, offset) != (1, 0):
        top, scale, offset = top * scale + bottom * offset, 1.0, 0.0
    return replace(
        as_program(program),
        numerator=top,
        denominator=bottom,
        root_numerator=term.root_numerator,
        root_denominator=term.root_denominator,
        scale=scale,
        offset=offset,
    )


def as_function(program: Program) -> Program:
    """A root over a root as the root of one ratio, and any other program as it is."""
    if not (program.root_numerator and program.root_denominator) or program.features:
        return program
    term = Term(program.numerator, program.denominator, program.scale, outer=Outer("power", 0.5))
    return view_of(replace(program, root_numerator=False, root_denominator=False), [term])


def bare_ratio(program: Program) -> Program:
    """The ratio inside a `FunctionOfRatio`, moved in the direction that improves the objective."""
    (term,) = program.ratios
    inner = with_ratio(program, replace(term, weight=1.0, offset=0.0))
    return replace(inner, maximize=program.maximize == (term.weight > 0))
