import copy
import json
import math
import subprocess
import sys
from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

import ocp
from ocp.certificate import verifier
from ocp.certificate.outline import elementary_proof, outline, with_bound
from ocp.certificate.verifier import Rejected, check

NUMBERS = {"k_i": 1.0, "k_f": 1.4, "k_min": 0.0, "k_max": 2.0, "duration": 3.0}


def evaluate(polynomial, t, u):
    point = [t, 1 - t, *u, u[0] / (u[0] * u[2] - u[1] ** 2)]
    return sum(float(x) * math.prod(map(pow, point, powers)) for powers, x in polynomial.items())


def changed(proof, path, change):
    proof = place = copy.deepcopy(proof)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = change(place[path[-1]])
    return proof


def nudged(number):
    return str(verifier.exact(number) + Fraction(1, 10**30))


def test_the_equations_are_those_of_the_trap():
    u, k, trap = np.array([1.3, -0.4, 0.8]), -0.7, ocp.Trap()
    rates = np.asarray(trap.dynamics(u, k))
    for variable, rate in zip((verifier.U1, verifier.U2, verifier.U3), rates, strict=True):
        assert evaluate(verifier.flow(variable, k, 0, 0, 0), 0.3, u) == pytest.approx(rate)
    of_determinant = rates @ [u[2], -2 * u[1], u[0]] / (u[0] * u[2] - u[1] ** 2)
    assert evaluate(verifier.flow({}, k, 1, 0, 3), 0.3, u) == pytest.approx(of_determinant)
    assert evaluate(verifier.flow({}, k, 0, 1, 3), 0.3, u) == pytest.approx(trap.running_cost(u, k))
    matrix = [[evaluate(entry, 0, u) for entry in row] for row in verifier.STATE_MATRIX]
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0, abs=1e-14)


def test_v_obeys_its_inequality_at_random_states(work_certificate):
    """By finite differences and the library's own dynamics, with none of the verifier's algebra."""
    proof, rng = work_certificate.proof, np.random.default_rng(0)
    edges, values, powers = (np.array(proof[name]) for name in ("edges", "values", "monomials"))

    def value(piece, s, u):
        t = (s - edges[piece]) / (edges[piece + 1] - edges[piece])
        weights = [math.comb(3, n) * t**n * (1 - t) ** (3 - n) for n in range(4)]
        polynomial = weights @ values[3 * piece : 3 * piece + 4] @ (u[None] ** powers).prod(axis=1)
        return polynomial + proof["log_weight"] * np.log(u[0] * u[2] - u[1] ** 2)

    growth = []
    for piece in rng.integers(len(edges) - 1, size=300):
        s, k = rng.uniform(*edges[piece : piece + 2]), rng.uniform(0, 2)
        u = np.array([0.85, 0, 1.1]) + rng.uniform(-0.15, 0.15, 3)
        step = 1e-6 * np.asarray(ocp.Trap().dynamics(u, k))
        change = value(piece, s + 1e-6, u + step) - value(piece, s - 1e-6, u - step)
        growth.append(change / 2e-6 + u[2] - 1)
    assert 0 <= min(growth) < 0.05
    drop = value(0, 0, np.array([1, 0, 1])) - value(len(edges) - 2, 1.55, np.array([1 / 1.4, 0, 1]))
    assert drop == pytest.approx(work_certificate.lower_bound, abs=1e-12)


@pytest.mark.parametrize("claim", ["work", "unreachable"])
def test_the_limits_hold_along_a_protocol_that_arrives(fastest, claim):
    duration = float(fastest.duration)
    edges = np.linspace(0, duration, 9)
    path = ocp.integrate(fastest.problem, fastest.protocol, np.linspace(0, duration, 81))
    cap = float(path.costs[-1]) if claim == "work" else None
    frame = outline(NUMBERS | {"duration": duration}, edges, cap)
    for n, piece in enumerate(frame["pieces"]):
        u1, u2, u3 = path.states[10 * n : 10 * n + 11].T
        determinant = u1 * u3 - u2**2
        assert piece["floor"] < determinant.min() and determinant.max() < piece["ceiling"]
        assert (2 * u1 + u3).max() < piece["energy"]


@pytest.mark.parametrize(
    ("k_min", "ceiling", "u1_sum", "u3_sum"),
    [(1, None, 4.25, 4), (0, None, 78, 4), (-1, 2, 0.5, 1.75)],
)
def test_the_energy_limit_takes_the_best_of_its_estimates(k_min, ceiling, u1_sum, u3_sum):
    frame = outline(NUMBERS | {"k_f": 2, "k_min": k_min, "k_max": 4}, np.array([0, 3]), 1.0)
    frame["pieces"][0]["ceiling"] = ceiling
    expected = 4 + 1 + 6 + 2 * (4 - k_min) * math.sqrt(u1_sum * u3_sum)
    assert expected <= verifier.energy_limit(frame) <= expected + 2


def test_the_second_law_is_a_certificate():
    bound = check(elementary_proof(NUMBERS), NUMBERS)
    assert bound == pytest.approx(math.log(1.4) / 2, abs=1e-15)
    assert Decimal(bound) <= Decimal.from_float(1.4).ln() / 2


@pytest.mark.parametrize("x", ["1", "2", "1/3", "1999/1000", "501/1000", "1e-40", "7e300"])
def test_logarithms_are_enclosed(x):
    x = Fraction(x)
    with localcontext(prec=80):
        true = Fraction(Decimal(x.numerator).ln() - Decimal(x.denominator).ln())
    low, high = verifier.log_range(x)
    assert low <= true <= high and high - low < 1e-16


def test_semidefinite_agrees_with_eigenvalues_on_singular_matrices_too():
    rng = np.random.default_rng(1)
    for _ in range(300):
        size = rng.integers(1, 6)
        root = rng.integers(-2, 3, (size, rng.integers(1, 6)))
        matrix = root @ root.T - np.diag(rng.random(size) < 0.2)
        triangle = [f"{x}/3" for x in matrix[np.tril_indices(size)]]
        assert verifier.is_semidefinite(triangle) == (np.linalg.eigvalsh(matrix)[0] > -1e-10)
    assert not verifier.is_semidefinite([1, 1, f"{10**40 - 1}/{10**40}"])
    assert not verifier.is_semidefinite([1, 1, 0])


@pytest.mark.parametrize(
    ("path", "change", "complaint"),
    [
        (["lower_bound"], lambda x: math.nextafter(x, 1), "states the bound"),
        (["lower_bound"], lambda x: None, "states the bound"),
        (["values", 0, 0], lambda x: x + 1e-3, "states the bound"),
        (["values", 1, 2], nudged, "do not add up"),
        (["log_weight"], nudged, "do not add up"),
        (["edges", 1], nudged, "do not add up"),
        (["edges", -1], nudged, "duration differs"),
        (["edges"], lambda x: [x[0], x[2], x[1], *x[3:]], "do not rise"),
        (["claim"], lambda x: "unreachable", "states the bound"),
        (["claim"], lambda x: "optimal", "claim is unknown"),
        (["pieces"], lambda x: x[:-1], "do not match"),
        (["values"], lambda x: [*x, x[-1]], "does not match"),
        (["pieces", 0, "k_max", 0, 3], nudged, "do not add up"),
        (["pieces", 0, "k_min"], lambda x: x[:-1], "malformed"),
        (["pieces", 0, "floor"], lambda x: x * (1 + 1e-8), "under its floor"),
        (["pieces", 0, "ceiling"], lambda x: x * (1 - 1e-8), "over its ceiling"),
        (["pieces", 0, "energy"], lambda x: x * (1 - 1e-8), "over its limit"),
        (["work_cap"], lambda x: 0.1, "states the bound"),
        (["terms", 0, "time"], lambda x: [-1, 2], "a power"),
        (["terms", 0, "factor"], lambda x: "k_min", "malformed"),
        (["values", 1, 0], lambda x: math.nan, "malformed"),
        (["values", 1, 0], lambda x: "1e999999999", "not a number"),
        (["values", 1, 0], lambda x: "1/0", "malformed"),
        (["format_version"], lambda x: 0, "format"),
    ],
)
def test_a_changed_certificate_is_rejected(work_certificate, path, change, complaint):
    proof = work_certificate.proof
    with pytest.raises(Rejected, match=complaint):
        check(changed(proof, path, change), proof["problem"])


@pytest.mark.parametrize("name", verifier.PROBLEM_NUMBERS)
def test_another_problem_is_rejected_even_when_relabelled(work_certificate, name):
    other = changed(work_certificate.proof, ["problem", name], lambda x: x + 1e-9)
    with pytest.raises(Rejected, match=f"it is for {name}"):
        check(work_certificate.proof, other["problem"])
    with pytest.raises(Rejected):
        check(other, other["problem"])


def test_terms_that_add_up_must_also_be_positive():
    """V = ½ ln D − s/10 adds up with one more term, and would beat the second law by 0.3."""
    forged = elementary_proof(NUMBERS)
    constant = {"factor": "one", "time": [0, 0], "basis": [[0, 0, 0, 0, 0, 0]]}
    forged |= {"time_degree": 1, "monomials": [[0, 0, 0]], "values": [[0.3], [0]]}
    forged["terms"] = [
        term | {"time": time} for term in (*forged["terms"], constant) for time in ([1, 0], [0, 1])
    ]
    forged["work_cap"], forged["pieces"][0]["energy"] = 9, None
    for side in ("k_min", "k_max"):
        forged["pieces"][0][side] = 2 * [[3, -3, 3]] + 2 * [[-0.3]]
    with pytest.raises(Rejected, match="can be negative"):
        check(with_bound(forged), NUMBERS)


def test_unreachability_needs_separation_and_covers_only_shorter_durations(time_certificate):
    proof = time_certificate.proof
    with pytest.raises(Rejected, match="does not separate"):
        check(changed(proof, ["values", 0, 0], lambda x: x - 1), proof["problem"])
    short, long = (proof["problem"] | {"duration": duration} for duration in (1.5, 1.54))
    assert check(proof | {"problem": short, "lower_bound": None}, short) == math.inf
    with pytest.raises(Rejected, match="ends before"):
        check(proof | {"problem": long, "lower_bound": None}, long)


def test_it_runs_alone_on_the_standard_library(tmp_path, time_certificate):
    def run(proof):
        (tmp_path / "c.json").write_text(json.dumps(proof))
        command = [sys.executable, "-I", "-S", verifier.__file__, tmp_path / "c.json"]
        return subprocess.run(command, capture_output=True, text=True)

    good, bad = run(time_certificate.proof), run(time_certificate.proof | {"lower_bound": 2})
    assert good.returncode == 0 and repr(time_certificate.lower_bound) in good.stdout
    assert bad.returncode == 1 and bad.stderr.startswith("Not verified: it states")
