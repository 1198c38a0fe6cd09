"""The checker on files of format 1 that were saved once. They must be accepted for ever."""

import copy
import json
import math
import random
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
import sympy

from fracmodel import check

FILES = sorted((Path(__file__).parent / "saved").glob("*.json"))
PROOFS = {path.stem: json.loads(path.read_text()) for path in FILES}
FEASIBLE = [name for name, proof in PROOFS.items() if proof["point"]]
TREES = ["integers", "sum_of_ratios", "sum_rate", "functions", "sum_of_rayleigh_quotients"]


def is_accepted(proof):
    """The digest is made to fit, as a forger would."""
    proof["model_sha256"] = check.digest(proof.get("model"))
    try:
        return bool(check.verify(proof))
    except check.Rejected:
        return False


def with_false_bound(name, share=1e-5):
    """The file's own point is better than this bound."""
    proof = copy.deepcopy(PROOFS[name])
    value, sign = float.fromhex(proof["claim"]["value"]), proof["model"]["sense"] == "minimize"
    proof["claim"]["bound"] = (value + (2 * sign - 1) * share * abs(value)).hex()
    return proof


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A copy of the checker, in a process that can import no package."""
    script = shutil.copy(check.__file__, tmp_path_factory.mktemp("alone"))
    command = [sys.executable, "-I", "-S", script]
    return lambda path: subprocess.run([*command, path], capture_output=True, text=True, timeout=60)


def test_the_files_hold_every_kind_of_step_and_node():
    steps = {step[0] for proof in PROOFS.values() for step in proof["steps"]}
    nodes = {node[0] for proof in PROOFS.values() for node in proof["model"]["nodes"]}
    assert "|".join(sorted(steps)) == "close|cone|define|derive|logs|node|row|scale|split|sum"
    assert nodes == {*["polynomial", "product", "quotient", "power", "log", "exp", "max"]}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_copy_with_no_packages_accepts_each_file(run, path):
    done = run(path)
    assert (done.returncode, done.stderr) == (0, "")
    proved = "no feasible point has" if path.stem in FEASIBLE else "the model has no feasible point"
    assert f"Proved: {proved}" in done.stdout
    assert done.stdout.startswith(PROOFS[path.stem]["model"]["sense"])


def test_a_rejection_is_one_line_and_a_status(run, tmp_path):
    (path := tmp_path / "forged.json").write_text(json.dumps(with_false_bound("sharpe")))
    for each in (path, tmp_path / "missing.json", tmp_path):
        done = run(each)
        assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
        assert done.stderr.startswith("Rejected: ")


@pytest.mark.parametrize("name", FEASIBLE)
def test_a_raised_bound_is_rejected(name):
    assert not is_accepted(with_false_bound(name))
    proof = with_false_bound(name)
    proof["claim"]["bound"] = "inf" if proof["model"]["sense"] == "minimize" else "-inf"
    assert not is_accepted(proof)


@pytest.mark.parametrize("name", TREES)
def test_a_dropped_leaf_is_rejected(name):
    steps = PROOFS[name]["steps"]
    last = max(k for k, step in enumerate(steps) if step[0] == "close")
    start = max(k for k, step in enumerate(steps[:last]) if step[0] in ("split", "close"))
    for kept in (steps[:last], steps[: start + 1] + steps[last + 1 :], steps[: start + 1]):
        assert not is_accepted(PROOFS[name] | {"steps": kept})


@pytest.mark.parametrize("name", PROOFS)
def test_an_altered_coefficient_is_rejected(name):
    proof = copy.deepcopy(PROOFS[name])
    model = proof["model"]
    for kind, *pieces in model["nodes"]:
        for term in pieces[0] if kind == "polynomial" else ():
            term[0] = str(check.number(term[0]) * (-3 if len(term) > 1 else 1))
    if not proof["point"]:
        model["rows"][0][1] = []
    with pytest.raises(check.Rejected, match="digest"):
        check.verify(proof)
    assert not is_accepted(proof)


@pytest.mark.parametrize(
    ("name", "place", "entry", "message"),
    [
        ("sharpe", 0, "1/3", "another value"),
        ("integers", 0, "1/2", "not an integer"),
        ("sharpe", slice(None), ["0"] * 4, "zero at the point"),
    ],
)
def test_the_point_is_checked(name, place, entry, message):
    proof = copy.deepcopy(PROOFS[name])
    proof["point"][place] = entry
    with pytest.raises(check.Rejected, match=message):
        check.verify(proof)


def test_a_point_of_the_same_value_outside_the_set_is_rejected():
    point = [str(2 * check.number(entry)) for entry in PROOFS["sharpe"]["point"]]
    with pytest.raises(check.Rejected, match="misses a constraint"):
        check.verify(PROOFS["sharpe"] | {"point": point})


TEXT = json.dumps(PROOFS["sharpe"])
BOUND = PROOFS["sharpe"]["claim"]["bound"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: len(TEXT) // 2], "cut short"),
        ("", "not JSON"),
        ("[]", "malformed"),
        ("[" * 10**6, "nested"),
        (TEXT.replace('"format": 1', '"format": 2'), "format is not 1"),
        (TEXT.replace('"format": 1', '"format": true'), "format is not 1"),
        (TEXT.replace('"format": 1', '"format": 2, "format": 1'), "repeated"),
        (TEXT.replace('"format": 1', '"format": 1e999999999'), "bare number"),
        (TEXT.replace('"format": 1', '"format": NaN'), "bare number"),
        (TEXT.replace(BOUND, "9" * 10**6), "too long"),
        (TEXT.replace(BOUND, "1e999999999"), "neither"),
        (TEXT.replace(BOUND, "1/0"), "neither"),
        (TEXT.replace(BOUND, "0x1p+9999"), "malformed"),
        (TEXT.replace(BOUND, "inf"), "says nothing"),
        (TEXT.replace(BOUND, "print(1)"), "neither"),
    ],
    ids=range(15),
)
def test_a_damaged_file_is_refused_with_its_reason(text, message):
    with pytest.raises(check.Rejected, match=message):
        check.verify(check.parse(text.encode()))


def test_a_long_file_is_refused(monkeypatch):
    monkeypatch.setattr(check, "MOST_BYTES", len(TEXT) - 1)
    with pytest.raises(check.Rejected, match="longer than"):
        check.parse(TEXT.encode())


def places_in(entry):
    keys = entry if isinstance(entry, dict) else range(len(entry))
    for key in keys:
        yield entry, key
        if isinstance(entry[key], list | dict):
            yield from places_in(entry[key])


def mutate(entry, r):
    """Delete, repeat, replace or nudge one part."""
    places = list(places_in(entry))
    (holder, key), (other, other_key) = r.choices(places, k=2)
    old, way = holder[key], r.randrange(6)
    if way == 0:
        del holder[key]
    elif way == 1:
        holder[key] = copy.deepcopy(other[other_key])
    elif way == 2:
        holder[key] = r.choice([None, True, [], {}, "", "0", "-1", ">", "<", 0, ["close"], "inf"])
    elif isinstance(old, str) and old[-1:].isdigit() and old[0] in "-0123456789":
        holder[key] = str(check.number(old) * r.choice([-1, 0, 2, Fraction(999, 1000), 10**30]))
    elif type(old) is int:
        holder[key] = max(old + r.choice([-1, 1]), 0)
    elif isinstance(holder, list):
        holder.insert(key, copy.deepcopy(old))


def fuzz(name, seeds):
    for seed in seeds:
        r, proof = random.Random(f"{name} {seed}"), with_false_bound(name)
        for _ in range(r.randint(1, 3)):
            if proof["steps"]:
                mutate(proof["steps"], r)
        assert not is_accepted(proof), seed


@pytest.mark.parametrize("name", FEASIBLE)
def test_no_mutation_of_the_steps_passes_a_false_claim(name):
    fuzz(name, range(4 if name in TREES or "trace" in name else 20))


@pytest.mark.parametrize("name", ["one_constraint", "sharpe", "integers", "infeasible"])
def test_no_damage_gives_anything_but_a_verdict(name):
    """What survives has the same model, so its bound cannot pass the point's value."""
    r, original = random.Random(name), PROOFS[name]
    for turn in range(100):
        mutate(proof := copy.deepcopy(original), r)
        data = bytearray(json.dumps(original if turn % 2 else proof).encode())
        if turn % 2:
            data[r.randrange(len(data))] = r.randrange(256)
        elif is_accepted(proof):
            assert list(check.describe(proof))
        try:
            check.verify(proof := check.parse(bytes(data)))
        except check.Rejected:
            continue
        assert proof["model"] == original["model"]
        if original["point"]:
            bound, value = check.number(proof["claim"]["bound"]), original["claim"]["value"]
            assert (bound <= check.number(value)) == (proof["model"]["sense"] == "minimize")


FUNCTIONS = {
    ("product", 0, 1): lambda a, b: a * b,
    ("quotient", 0, 1): lambda a, b: a / b,
    ("log", 0): lambda a, _: math.log(a),
    ("exp", 0): lambda a, _: math.exp(a),
    ("max",): lambda a, b: max(a, -b, 0),
    ("polynomial",): lambda a, b: a * a - 3 * a * b + 2 * b * b - a,
    **{
        ("power", 0, p): lambda a, _, p=p: math.pow(a, Fraction(p))
        for p in ("2", "3", "4", "10", "1/2", "3/10", "3/2", "-1", "-5/2")
    },
}
PIECES = {
    "max": [[["1", 0]], [["-1", 1]], []],
    "polynomial": [[["1", 0, 0], ["-3", 0, 1], ["2", 1, 1], ["-1", 0]]],
}


@pytest.mark.parametrize("node", FUNCTIONS, ids=str)
def test_no_step_on_a_node_loses_a_point_of_its_graph(node):
    r, entry = random.Random(str(node)), [*node, *PIECES.get(node[0], [])]
    model = {"variables": ["a", "b"], "integers": [], "nodes": [entry]}
    for _ in range(60):
        known = check.Knowledge(model | {"rows": [], "cones": [], "nonzero": []})
        a, b = (r.uniform(0.1, 3) * r.choice([1, -1]) for _ in range(2))
        a = abs(a) if known.box[0][0] == 0 else a
        v = [*map(Fraction, (a, b, FUNCTIONS[node](a, b)))]
        for j, entry_j in enumerate(v):
            reach = (Fraction(r.uniform(0.01, 2)) if r.random() < 0.8 else math.inf for _ in "lu")
            known.narrow(j, (entry_j - next(reach), entry_j + next(reach)))
        known.propagate(2)
        assert not known.is_empty
        assert all(low - 1e-9 <= v[j] <= high + 1e-9 for j, (low, high) in known.box.items())
        columns = [2, *known.nodes[2].inputs] if node[0] not in PIECES else [0, 1, 2]
        form = {(j,): Fraction(r.uniform(-2, 2)) for j in columns}
        least = known.support(2, form, Fraction(r.uniform(-3, 3)))
        assert least <= sum(c * v[j] for (j,), c in form.items()) + 1e-9


@pytest.mark.parametrize("x", ["1/3", "7", "1", "1000001/1000000", "1/10000000000000000000000"])
def test_enclosures_are_true_and_tight(x):
    exact, x = sympy.Rational(x), Fraction(x)
    cases = [("log", check.ONE, sympy.log(exact)), ("exp", check.ONE, sympy.exp(exact))]
    cases += [("power", Fraction(p), exact ** sympy.Rational(p)) for p in ("1/2", "-7/3", "11")]
    for kind, p, value in cases:
        low, high = map(sympy.Rational, check.image(kind, p, (x, x)))
        assert low <= (value if value.is_rational else sympy.Rational(value.evalf(90))) <= high
        assert high - low <= 1e-30 * abs(high)


@pytest.mark.parametrize(
    ("rows", "integers", "nodes", "message"),
    [
        ([[">=", [["1", 0], ["-2"]]]], [], [], "not refuted"),
        ([], [0], [], "an integer is scaled"),
        ([], [], [["polynomial", [["1", 0], ["-2"]]], ["log", 1]], "domain depends on the scale"),
    ],
)
def test_a_change_of_scale_cannot_refute_a_feasible_model(rows, integers, nodes, message):
    """Each holds x = 3, and none would hold x = 1 if its rows were kept."""
    model = {"variables": ["x"], "integers": integers, "nodes": nodes, "cones": [], "nonzero": [0]}
    model |= {"rows": [[">=", [["1", 0]]], *rows], "sense": "minimize", "cost": 0}
    steps = [["row", "r0"], ["scale", [0], 0], *(["row", "r1"] for _ in rows)]
    proof = {"format": 1, "model": model, "claim": {"bound": "inf"}, "point": None, "steps": steps}
    with pytest.raises(check.Rejected, match=message):
        check.verify(proof | {"model_sha256": check.digest(model)})
