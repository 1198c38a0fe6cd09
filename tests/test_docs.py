"""The manual runs: each Python block is executed, and prints the text block that follows it."""

import re
from pathlib import Path

import pytest

import fracmodel

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_each_block_prints_what_the_page_says(page, capsys):
    namespace = {"__name__": "manual"}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out == shown


FIELDS = (ROOT / "docs" / "fields.md").read_text()
ROWS = re.findall(r"^\| (.*) \| `(M\w+imize.*)` \| `(.*)` \|", FIELDS, re.MULTILINE)


@pytest.fixture(scope="module")
def fields():
    namespace = {}
    for code, _ in BLOCK.findall(FIELDS):
        exec(code, namespace)
    return namespace


@pytest.mark.parametrize("name, objective, constraints", ROWS, ids=[row[0] for row in ROWS])
def test_each_problem_of_a_field_is_solved_as_typed(fields, name, objective, constraints, capfd):
    problem = fracmodel.Problem(eval(objective, fields), eval(constraints, fields))
    assert problem.solve() == pytest.approx(problem.objective.expr.value, rel=1e-6)
    assert problem.status == "optimal"
    assert all(constraint.value(1e-6) for constraint in problem.constraints)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", fracmodel.__all__)
def test_public_names_are_documented(name):
    public = getattr(fracmodel, name)
    assert public.__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
    for attribute, member in vars(public).items():
        if not attribute.startswith("_") and (callable(member) or isinstance(member, property)):
            assert member.__doc__, attribute


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()
