"""The shape of a certificate on one piece of time, as arrays for the semidefinite program."""

from collections.abc import Iterable
from functools import cache
from itertools import product
from math import comb
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ocp.certificate import verifier
from ocp.certificate.verifier import Polynomial

# Cubics in time. An even degree would need other weights than t and r for its squares.
TIME_DEGREE = 3
_FACTOR_DEGREES = {"one": 0, "floor": 2, "ceiling": 2, "energy": 1}


class Term(NamedTuple):
    """One sum of squares. Its polynomial is the inner product of its Gram matrix with
    fixed + limit × per_limit + k_max × per_k_max, where the limit is the one in its factor."""

    description: dict[str, Any]  # as the verifier reads it
    fixed: Float[np.ndarray, "monomial basis basis"]
    per_limit: Float[np.ndarray, "monomial basis basis"]
    per_k_max: Float[np.ndarray, "monomial basis basis"]


class Ansatz(NamedTuple):
    """dV/ds + L and the terms that must equal it, as coefficients of the monomials `powers`.

    Over a piece of length h, the coefficients v of P and the weight c of ln D give
    h (dV/ds + L) = slope v + h ((drift + k stiffness) v + c logarithm + work).
    """

    monomials: list[tuple[int, ...]]  # of u, in P
    powers: Int[np.ndarray, "monomial 6"]
    slope: Float[np.ndarray, "monomial value"]
    drift: Float[np.ndarray, "monomial value"]
    stiffness: Float[np.ndarray, "monomial value"]
    logarithm: Float[np.ndarray, " monomial"]
    work: Float[np.ndarray, " monomial"]
    terms: list[Term]


@cache
def ansatz(degree: int, squares_in_time: bool) -> Ansatz:
    """P of the given degree in u.

    Without `squares_in_time`, each Bernstein coefficient must be non-negative by itself. With it
    the matrices are twice as wide, and any cubic that is non-negative on the piece is allowed.
    """
    monomials = _monomials(degree)
    powers = [(*time, *u, 0) for time in _times(TIME_DEGREE) for u in monomials]
    values = [{p: comb(TIME_DEGREE, p[0])} for p in powers]
    powers += [(*time, 0, 0, 0, 1) for time in _times(TIME_DEGREE)]
    position = {p: n for n, p in enumerate(powers)}

    def columns(polynomials: Iterable[Polynomial]) -> Float[np.ndarray, "monomial column"]:
        polynomials = list(polynomials)
        matrix = np.zeros((len(powers), len(polynomials)))
        for column, polynomial in enumerate(polynomials):
            for p, x in polynomial.items():
                matrix[position[p], column] = x
        return matrix

    def flow(k: int) -> Float[np.ndarray, "monomial value"]:
        return columns(verifier.flow(value, k, 0, 0, TIME_DEGREE) for value in values)

    def tensor(term: dict[str, Any], limit: int, k_max: int) -> np.ndarray:
        factor, size = verifier.factor(term["factor"], limit, k_max), len(term["basis"])
        lower = np.zeros((len(powers), size, size))
        lower[:, *np.tril_indices(size)] = columns(
            verifier.multiply(factor, entry) for entry in verifier.entries(term)
        )
        return (lower + lower.mT) / 2

    logarithm, work = columns(verifier.flow({}, 0, c, 1 - c, TIME_DEGREE) for c in (1, 0)).T
    return Ansatz(
        monomials=monomials,
        powers=np.array(powers),
        slope=columns(map(verifier.time_derivative, values)),
        drift=flow(0),
        stiffness=flow(1) - flow(0),
        logarithm=logarithm,
        work=work,
        terms=[
            Term(t, fixed := tensor(t, 0, 0), tensor(t, 1, 0) - fixed, tensor(t, 0, 1) - fixed)
            for t in _terms(degree, int(squares_in_time))
        ],
    )


def _terms(degree: int, time_degree: int) -> Iterable[dict[str, Any]]:
    """Each factor, times plain squares and times quadratic forms in the covariance."""
    for factor, rows in product(_FACTOR_DEGREES, ((0,), (1, 2))):
        spare = degree - _FACTOR_DEGREES[factor] - (rows != (0,))
        # The energy limit is loose, and serves only to hold down the highest powers.
        if spare < 0 or (factor == "energy" and spare % 2):
            continue
        basis = list(product(rows, _monomials(spare // 2)))
        if factor == "one" and rows != (0,):
            basis.append((3, (0, 0, 0)))  # w enters dV/ds alone, so nothing may multiply it
        for weight in _times(TIME_DEGREE - 2 * time_degree):
            yield {
                "factor": factor,
                "time": list(weight),
                "basis": [[row, *time, *u] for row, u in basis for time in _times(time_degree)],
            }


def _monomials(degree: int) -> list[tuple[int, ...]]:
    return [p for p in product(range(degree + 1), repeat=3) if sum(p) <= degree]


def _times(degree: int) -> list[tuple[int, int]]:
    return [(n, degree - n) for n in range(degree + 1)]
