"""The derivative of an extremal."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from ocp.core.differentiation import along
from ocp.core.problem import Problem
from ocp.core.protocol import SMOOTH_NODES, piece_weights
from ocp.core.solution import Numbers, Solution
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from pmp import staircase
from pmp.conditions import Conditions, Nodes
from pmp.extremal import read_out
from pmp.flow import Flow
from pmp.frame import frame_of
from pmp.hamiltonian import Hamiltonian, Phase
from pmp.layout import conditions_of, layout_of

# Each pass of iterative refinement gains the digits that the approximate Jacobian has.
_PASSES = 4


def tangent(solution: Solution, nearby: Callable[[Scalar], Problem]) -> Numbers:
    """The implicit function theorem on the shooting conditions."""
    conditions, nodes = conditions_of(
        solution.problem, layout_of(solution), frame_of(solution.problem, solution)
    )

    def moved(distance: Scalar) -> Conditions:
        return replace(
            conditions, hamiltonian=replace(conditions.hamiltonian, problem=nearby(distance))
        )

    def evaluate(distance: Scalar, change: Nodes) -> tuple[staircase.Rows, Numbers]:
        there, trial = moved(distance), nodes + distance * change
        flows = there.flows(trial)
        return there.residual(trial, flows), read_out(there, trial, flows)[0]

    def improve(carry: tuple[Nodes, Numbers], _: None) -> tuple[tuple[Nodes, Numbers], None]:
        rows, numbers = along(lambda distance: evaluate(distance, carry[0]))
        return (carry[0] - staircase.solve(factors, rows), numbers), None

    flows = conditions.flows(nodes)
    factors = staircase.factor(conditions.jacobian(nodes, flows))
    start = jax.tree.map(jnp.zeros_like, (nodes, Numbers.of(solution)))
    numbers = jax.lax.scan(improve, start, length=_PASSES)[0][1]
    # The cost is stationary, so its derivative needs no solve, and `jit` drops what is unused.
    return numbers._replace(
        cost=along(lambda d: _lagrangian(solution, conditions, nodes, flows, moved(d).hamiltonian))
    )


def _lagrangian(
    solution: Solution, conditions: Conditions, nodes: Nodes, flows: Flow, moved: Hamiltonian
) -> Scalar:
    """The terms of the Lagrangian that depend on the problem, with the extremal held in place."""
    h, problem = conditions.hamiltonian, moved.problem

    def energy(phase: Phase, kind: Array) -> Scalar:
        return moved(phase, moved.control(h.level(phase, kind)))

    energies = jax.vmap(jax.vmap(energy, (0, None)))(flows.samples, conditions.kinds)
    action = (
        jnp.sum(conditions.lengths(nodes) * (energies @ piece_weights(SMOOTH_NODES))) * h.sizes.cost
    )
    final = solution.states[-1]
    price = solution.costates[-1] + jax.grad(h.problem.terminal_cost)(final)
    ends = (
        jnp.where(jnp.array(problem.fixed), price * problem.target, 0.0)
        - solution.costates[0] * problem.initial
    )
    waiting = 0.0 if problem.duration is None else solution.hamiltonian * problem.duration
    return problem.terminal_cost(final) + ends.sum() - action - waiting
