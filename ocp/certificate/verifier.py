"""Check a certificate in exact rational arithmetic. This file is all that has to be trusted.

It needs the standard library alone, and also runs by itself: python verifier.py certificate.json

A certificate gives V(s, u) = P(s, u) + c ln D, with D = u1 u3 − u2². On each piece of time and for
k = k_min and k = k_max, it writes dV/ds + L as a sum of terms that cannot be negative. dV/ds is
affine in k, so every protocol that reaches the target has ∫L ds ≥ V(start) − V(target).
L is u3 − 1 for the claim `work`. For `unreachable` it is 0, and a positive bound is absurd.
"""

import json
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from operator import add
from typing import Any

FORMAT_VERSION = 1
PROBLEM_NUMBERS = ("k_i", "k_f", "k_min", "k_max", "duration")
# Far above any useful degree. It keeps a damaged file from asking for endless arithmetic.
_HIGHEST_POWER = 12

# Coefficients by powers of (t, r, u1, u2, u3, w). Within a piece t rises from 0 to 1, and
# r = 1 − t. The variable w stands for u1/D, so that (ln D)' = 2 (w − 1).
Polynomial = dict[tuple[int, ...], Any]
ONE: Polynomial = {(0,) * 6: 1}
T, R, U1, U2, U3, W = ({tuple(int(i == j) for j in range(6)): 1} for i in range(6))
DETERMINANT: Polynomial = {(0, 0, 1, 0, 1, 0): 1, (0, 0, 0, 2, 0, 0): -1}
# Positive semidefinite at every state: the covariance is positive definite, and w is the last
# entry of its inverse, which leaves a Schur complement of zero.
STATE_MATRIX: tuple[tuple[Polynomial, ...], ...] = (
    (ONE, {}, {}, {}),
    ({}, U1, U2, {}),
    ({}, U2, U3, ONE),
    ({}, {}, ONE, W),
)


class Rejected(ValueError):
    """The certificate does not prove what it states for this problem."""


def check(certificate: Mapping[str, Any], problem: Mapping[str, float | None]) -> float:
    """The certificate's lower bound on the cost of `problem`, or else raise `Rejected`.

    The bound is infinite where the problem's duration is proved too short.
    """
    try:
        _require(certificate["format_version"] == FORMAT_VERSION, "its format is unknown")
        for name in PROBLEM_NUMBERS:
            stated, wanted = certificate["problem"][name], problem[name]
            _require(stated == wanted, f"it is for {name} = {stated!r}, not {wanted!r}")
        bound = implied_bound(certificate)
        stated = certificate["lower_bound"]
        _require(
            stated == (None if bound == math.inf else bound),
            f"it states the bound {stated!r}, but its numbers give {bound!r}",
        )
        for number, piece in enumerate(certificate["pieces"]):
            _check_limits(certificate, number)
            for side in ("k_min", "k_max"):
                where = f"on piece {number} at {side}"
                left = remainder(certificate, number, side)
                _require(not any(left.values()), f"its terms do not add up {where}")
                holds = all(is_semidefinite(gram) for gram in piece[side] if gram is not None)
                _require(holds, f"a term can be negative {where}")
    except Rejected:
        raise
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise Rejected(f"it is malformed ({type(error).__name__}: {error})") from error
    return bound


def implied_bound(certificate: Mapping[str, Any]) -> float:
    """The bound that holds if every piece does, rounded down."""
    k_i, k_f, k_min, k_max = _stiffnesses(certificate)
    duration, edges = certificate["problem"]["duration"], [exact(s) for s in certificate["edges"]]
    values, pieces = certificate["values"], len(certificate["pieces"])
    _require(k_min <= min(k_i, k_f) > 0 and max(k_i, k_f) <= k_max, "an end is no equilibrium")
    _require(edges[0] == 0 and edges == sorted(set(edges)), "its edges do not rise from 0")
    _require(len(edges) == pieces + 1, "its pieces do not match its edges")
    _require(len(values) == pieces * _time_degree(certificate) + 1, "V does not match its pieces")

    def at_equilibrium(row: Sequence[Any], k: Fraction) -> Fraction:
        pairs = zip(map(_powers, certificate["monomials"]), map(exact, row), strict=True)
        return sum((x / k**a for (a, b, _), x in pairs if b == 0), Fraction(0))

    drop = at_equilibrium(values[0], k_i) - at_equilibrium(values[-1], k_f)
    drop += min(exact(certificate["log_weight"]) * x for x in log_range(k_f / k_i))
    if certificate["claim"] == "work":
        _require(duration is not None and edges[-1] == exact(duration), "its duration differs")
        # The energy limit leaves out the protocols that take more work than the cap.
        return _rounded_down(min(drop, exact(certificate["work_cap"])))
    _require(certificate["claim"] == "unreachable", "its claim is unknown")
    _require(drop > 0 or not pieces, "V does not separate the start from the target")
    # A protocol can wait at the target, so no shorter one arrives either.
    if duration is None:
        return _rounded_down(edges[-1])
    _require(0 < exact(duration) <= edges[-1], "it ends before the duration does")
    return math.inf


def remainder(certificate: Mapping[str, Any], number: int, side: str) -> Polynomial:
    """(dV/ds + L) × the piece's length, less its terms. In a proof, this is zero."""
    piece, degree = certificate["pieces"][number], _time_degree(certificate)
    value: Polynomial = {}
    for n in range(degree + 1):  # Neighbours share a row of coefficients, so V is continuous.
        row = certificate["values"][number * degree + n]
        for powers, x in zip(map(_powers, certificate["monomials"]), row, strict=True):
            key = (n, degree - n, *powers, 0)
            value[key] = value.get(key, 0) + math.comb(degree, n) * exact(x)
    start, end = map(exact, certificate["edges"][number : number + 2])
    k, c = exact(certificate["problem"][side]), exact(certificate["log_weight"])
    k_max, work = exact(certificate["problem"]["k_max"]), int(certificate["claim"] == "work")
    parts = [(1, time_derivative(value)), (end - start, flow(value, k, c, work, degree))]
    for term, gram in zip(certificate["terms"], piece[side], strict=True):
        if gram is not None:
            name, square = term["factor"], zip(map(exact, gram), entries(term), strict=True)
            limit = 0 if name == "one" else exact(piece[name])
            parts.append((-1, multiply(factor(name, limit, k_max), combine(*square))))
    return combine(*parts)


def time_derivative(value: Polynomial) -> Polynomial:
    """∂P/∂t along r = 1 − t, times t + r = 1 to keep its degree."""
    slope = combine((1, _derivative(value, 0)), (-1, _derivative(value, 1)))
    return multiply(slope, T | R)


def flow(value: Polynomial, k: Any, log_weight: Any, work: int, degree: int) -> Polynomial:
    """∇V·f + L, where u1' = 2 u2, u2' = u3 − k u1 − u2 and u3' = 2 − 2 k u2 − 2 u3."""
    rates = (
        combine((2, U2)),
        combine((1, U3), (-k, U1), (-1, U2)),
        combine((2, ONE), (-2 * k, U2), (-2, U3)),
    )
    rest = combine((2 * log_weight, W), (-2 * log_weight, ONE), (work, U3), (-work, ONE))
    for _ in range(degree):
        rest = multiply(rest, T | R)
    moved = (multiply(_derivative(value, 2 + i), rate) for i, rate in enumerate(rates))
    return combine((1, rest), *((1, part) for part in moved))


def entries(term: Mapping[str, Any]) -> Iterator[Polynomial]:
    """What multiplies each entry in the lower triangle of a term's Gram matrix G, row by row.

    The term is tᵃ rᵇ Σ G_ij m_i m_j STATE_MATRIX[row_i][row_j], with (row, m) from its basis.
    That is the inner product of two positive semidefinite matrices.
    """
    a, b = _powers(term["time"])
    basis: list[tuple[int, Polynomial]] = [
        (row, {(t, r, u1, u2, u3, 0): 1}) for row, t, r, u1, u2, u3 in map(_powers, term["basis"])
    ]
    for i, (row, left) in enumerate(basis):
        for j, (column, right) in enumerate(basis[: i + 1]):
            weight: Polynomial = {(a, b, 0, 0, 0, 0): 1 if i == j else 2}
            yield multiply(multiply(weight, STATE_MATRIX[row][column]), multiply(left, right))


def factor(name: str, limit: Any, k_max: Any) -> Polynomial:
    """None of these is negative on the way from the start to the target."""
    parts = {
        "one": [(1, ONE)],
        "floor": [(1, DETERMINANT), (-limit, ONE)],
        "ceiling": [(limit, ONE), (-1, DETERMINANT)],
        "energy": [(limit, ONE), (-k_max, U1), (-1, U3)],
    }
    return combine(*parts[name])


def _check_limits(certificate: Mapping[str, Any], number: int) -> None:
    """D' = 2 (u1 − D) ≥ −2 D, so e^{−2s}/k_i ≤ D(s) ≤ e^{2 (s_f − s)}/k_f. Null is no limit."""
    k_i, k_f, _, _ = _stiffnesses(certificate)
    piece, edges = certificate["pieces"][number], certificate["edges"]
    start, end, last = (exact(edges[n]) for n in (number, number + 1, -1))
    if floor := exact(piece["floor"]):
        holds = log_range(floor * k_i)[1] <= -2 * end
        _require(holds, f"D can be under its floor on piece {number}")
    if piece["ceiling"] is not None:
        holds = log_range(exact(piece["ceiling"]) * k_f)[0] >= 2 * (last - start)
        _require(holds, f"D can be over its ceiling on piece {number}")
    if piece["energy"] is not None:
        least = energy_limit(certificate)
        holds = least is not None and exact(piece["energy"]) >= least
        _require(holds, f"the energy can be over its limit on piece {number}")


def energy_limit(certificate: Mapping[str, Any]) -> Fraction | None:
    """A bound on E = k_max u1 + u3 for protocols that arrive with no more work than the cap.

    E' ≤ 2 + 2 (k_max − k_min) |u2|, and ∫|u2| ≤ √(∫u1 ∫u3). Those two integrals are tied by
    ∫u3 = ∫k u1 + (1/k_f − 1/k_i)/2, which is the equation of u2 summed between equilibria.
    """
    k_i, k_f, k_min, k_max = _stiffnesses(certificate)
    duration, shift = exact(certificate["edges"][-1]), (1 / k_f - 1 / k_i) / 2
    u1_sums, u3_sums = [], []
    if (ceiling := certificate["pieces"][0]["ceiling"]) is not None:
        u1_sums.append((exact(ceiling) - 1 / k_i) / 2)  # 2 u1 ≤ (D e^{2s})'
        u3_sums.append(k_max * u1_sums[-1] + shift)
    if certificate["claim"] == "work":
        u3_sums.append(exact(certificate["work_cap"]) + duration)
        u1_sums.append(2 * duration * (1 / k_i + duration * u3_sums[-1]))  # (√u1)' ≤ √u3
        if k_min > 0:
            u1_sums.append((u3_sums[-1] - shift) / k_min)
    if not u1_sums:
        return None
    u1_sum, u3_sum = min(u1_sums), min(u3_sums)  # If either is negative, no protocol qualifies.
    square = 4 * (k_max - k_min) ** 2 * abs(u1_sum * u3_sum)
    return k_max / k_i + 1 + 2 * duration + math.isqrt(math.ceil(square)) + 1


def is_semidefinite(triangle: Sequence[Any]) -> bool:
    """Symmetric elimination on a lower triangle, kept in integers by Bareiss's exact division."""
    numbers = [exact(x) for x in triangle]
    common = math.lcm(*(x.denominator for x in numbers))
    whole = (x.numerator * (common // x.denominator) for x in numbers)
    rows = [[next(whole) for _ in range(i + 1)] for i in range(math.isqrt(2 * len(numbers)))]
    previous = 1
    while rows:
        *last, pivot = rows.pop()
        if pivot < 0 or (pivot == 0 and any(last)):
            return False
        if pivot:
            for i, row in enumerate(rows):
                row[:] = ((pivot * x - last[i] * last[j]) // previous for j, x in enumerate(row))
            previous = pivot
    return True


def log_range(x: Fraction) -> tuple[Fraction, Fraction]:
    """Rationals on either side of ln x = n ln 2 + ln y, by ln y = 2 artanh((y − 1)/(y + 1))."""
    _require(x > 0, "it takes the logarithm of a number that is not positive")
    n = x.numerator.bit_length() - x.denominator.bit_length()
    y = x / Fraction(2) ** n  # between 1/2 and 2, so |z| ≤ 1/3 and each tail is under 3^−41

    def series(z: Fraction) -> Fraction:
        return 2 * sum((z**odd / odd for odd in range(1, 41, 2)), Fraction(0))

    middle = n * series(Fraction(1, 3)) + series((y - 1) / (y + 1))
    error = Fraction(abs(n) + (y != 1), 3**41)
    return middle - error, middle + error


def combine(*parts: tuple[Any, Polynomial]) -> Polynomial:
    """The sum of number × polynomial."""
    total: Polynomial = {}
    for weight, polynomial in parts:
        for powers, x in polynomial.items():
            total[powers] = total.get(powers, 0) + weight * x
    return total


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for a, x in left.items():
        for b, y in right.items():
            powers = tuple(map(add, a, b))
            total[powers] = total.get(powers, 0) + x * y
    return total


def _derivative(polynomial: Polynomial, i: int) -> Polynomial:
    return {(*p[:i], p[i] - 1, *p[i + 1 :]): p[i] * x for p, x in polynomial.items() if p[i]}


def exact(number: Any) -> Fraction:
    """A float as the binary fraction that it is, an integer, or the text `p/q`."""
    fits = type(number) in (int, float) or re.fullmatch(r"-?\d+(/\d+)?", number)
    _require(bool(fits), f"{number!r:.40} is not a number")
    return Fraction(number)


def _powers(powers: Sequence[int]) -> Sequence[int]:
    fit = all(type(n) is int and 0 <= n <= _HIGHEST_POWER for n in powers)
    _require(fit, f"a power is not a whole number from 0 to {_HIGHEST_POWER}")
    return powers


def _stiffnesses(certificate: Mapping[str, Any]) -> list[Fraction]:
    return [exact(certificate["problem"][name]) for name in PROBLEM_NUMBERS[:4]]


def _time_degree(certificate: Mapping[str, Any]) -> int:
    return _powers([certificate["time_degree"]])[0]


def _rounded_down(x: Fraction) -> float:
    return float(x) if float(x) <= x else math.nextafter(float(x), -math.inf)


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise Rejected(complaint)


if __name__ == "__main__":
    try:
        with open(sys.argv[1], "rb") as file:
            saved = json.load(file)
        print(f"Verified: cost >= {check(saved, saved['problem'])!r} for {saved['problem']}")
    except (OSError, ValueError, LookupError, TypeError) as reason:
        sys.exit(f"Not verified: {reason}" if sys.argv[1:] else "Usage: verifier.py FILE")
