"""First-order descent by any Optax optimiser, with an augmented Lagrangian for the target."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from direct_methods.readout import read_out, resample
from direct_methods.rollout import rollout
from direct_methods.run import Run
from direct_methods.shapes import Steps
from direct_methods.transcription import Transcription
from ocp.arrays import Array
from ocp.compilation import compiled
from ocp.errors import InputError
from ocp.integration import Trajectory
from ocp.problem import Problem
from ocp.solution import Solution
from ocp.solver import MAX_MISS, Solver, check_count
from ocp.status import Reason, Status
from ocp.system import Guess, Scalar, State

if TYPE_CHECKING:
    import optax

# The target's multiplier is updated this often, and its penalty weighs this many `stakes`.
_STEPS_PER_ROUND = 100
_PENALTY = 30.0


class TrainedSolution(Solution):
    """A solution that also holds the trained protocol module, as `model`."""

    model: Any


class Optax(Solver):
    """Gradient descent on the parameters of a protocol, which is held constant on each interval.

    It is far slower than `InteriorPoint` and gives fewer digits. Use it for what that cannot
    take: an extra loss, or a protocol of your own form. `evidence` gives the accuracy reached:
    `miss`, `residual` (the projected gradient, relative to the cost's own) and `optimality_gap`
    (the most that any change of the control could gain, to first order).

    Args:
        optimiser: any Optax optimiser. The default is Adam with a decaying rate.
        protocol: a module from the fraction of the duration to the level in the box, 0 to 1. If
            it has a `project` method, that is applied after each step; its output is clipped in
            any case. The default is one step an interval.
        extra_loss: a function of the `Trajectory`, added to the cost that is minimised but not
            to the `cost` that is reported. Its `controls` hold the value from each time on.
        max_miss, max_residual: the most that counts as solved.
    """

    optimiser: "optax.GradientTransformation | None" = None
    protocol: Callable[[Scalar], Array] | None = eqx.field(default=None, kw_only=True)
    extra_loss: Callable[[Trajectory], Scalar] | None = eqx.field(default=None, kw_only=True)
    intervals: int = eqx.field(default=100, static=True, kw_only=True)
    steps: int = eqx.field(default=20_000, static=True, kw_only=True)
    max_miss: float = eqx.field(default=MAX_MISS, static=True, kw_only=True)
    max_residual: float = eqx.field(default=1e-2, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_count("intervals", self.intervals, 2, 65_536)
        check_count("steps", self.steps, 1, 10**9)
        if self.optimiser is not None and not hasattr(self.optimiser, "update"):
            raise InputError(f"optimiser must be like optax.adam(0.01), got {self.optimiser!r}.")

    def search(self, problem: Problem, guess: Solution | None) -> list[Solution]:
        fractions = np.linspace(0, 1, self.intervals + 1)
        warm = None if guess is None else resample(guess, problem, fractions)
        if warm and guess and guess.problem.least_time != problem.least_time:
            warm = warm._replace(costates=0 * warm.costates)
        run, weights = _train(self, problem, fractions, warm)
        model = eqx.combine(weights, self.protocol) if self.protocol else weights
        fields = {"kinds": run.kinds, "evidence": run.evidence, **run.numbers._asdict()}
        return [TrainedSolution(problem, Status(run.code), model=model, **fields)]


class _Parameters(NamedTuple):
    weights: Any
    log_duration: Scalar


@compiled
def _train(
    solver: Optax, problem: Problem, fractions: Float[Array, " nodes"], warm: Guess | None
) -> tuple[Run, Any]:
    import optax  # Slow to import, and only this solver needs it.

    mesh = Transcription.of(problem, fractions)
    own = problem.system.guess(problem, fractions, jnp.zeros((), int))
    start = mesh.point(own if warm is None else warm)
    weights, form = eqx.partition(solver.protocol or Steps(start.levels), eqx.is_inexact_array)
    still = jnp.zeros_like(start.multipliers)

    def project(parameters: _Parameters) -> _Parameters:
        model = eqx.combine(parameters.weights, form)
        model = model.project() if hasattr(model, "project") else model
        return parameters._replace(weights=eqx.filter(model, eqx.is_inexact_array))

    def levels_of(parameters: _Parameters) -> Float[Array, "cells control"]:
        model = eqx.combine(parameters.weights, form)
        levels = jax.vmap(model)((fractions[1:] + fractions[:-1]) / 2).reshape(start.levels.shape)
        # Unlike `clip`, this keeps the whole gradient of a level that lies on a bound.
        return jnp.where(levels > 1, 1.0, jnp.where(levels < 0, 0.0, levels))

    def follow(
        levels: Array, log_duration: Scalar, nudges: Array = still
    ) -> tuple[Scalar, Scalar, Array]:
        times = fractions * mesh.duration(log_duration)
        controls = jax.vmap(mesh.control)(levels)
        ends, costs = rollout(problem, controls, jnp.diff(times), nudges)
        states = jnp.vstack([problem.initial, ends])
        held = jnp.concatenate([controls, controls[-1:]])
        trajectory = Trajectory(times, states, held, jnp.append(0.0, jnp.cumsum(costs)))
        extra = solver.extra_loss(trajectory) if solver.extra_loss else jnp.zeros(())
        return costs.sum() + problem.terminal_cost(ends[-1]) + extra, extra, states

    def augmented(multiplier: State, penalty: Scalar, *point: Array) -> Scalar:
        loss, _, states = follow(*point)
        gap = mesh.gap(states[-1] / mesh.scale)
        return loss + jnp.sum(gap * (multiplier + penalty * gap / 2))

    def objective(parameters: _Parameters, multiplier: State, penalty: Scalar) -> Scalar:
        return augmented(multiplier, penalty, levels_of(parameters), parameters.log_duration)

    rate = optax.cosine_decay_schedule(0.02 if solver.protocol is None else 0.005, solver.steps)
    optimiser = optax.with_extra_args_support(solver.optimiser or optax.adam(rate))
    penalty = _PENALTY * jnp.maximum(own.stakes, 0.01)

    def one_round(carry: tuple[_Parameters, Any, State], _: None) -> tuple[tuple, None]:
        parameters, state, multiplier = carry

        def loss(parameters: _Parameters) -> Scalar:
            return objective(parameters, multiplier, penalty)

        def step(_: int, inner: tuple[_Parameters, Any]) -> tuple[_Parameters, Any]:
            value, grad = jax.value_and_grad(loss)(inner[0])
            updates, state = optimiser.update(
                grad, inner[1], inner[0], value=value, grad=grad, value_fn=loss
            )
            return project(optax.apply_updates(inner[0], updates)), state

        count = min(_STEPS_PER_ROUND, solver.steps)
        parameters, state = jax.lax.fori_loop(0, count, step, (parameters, state))
        final = follow(levels_of(parameters), parameters.log_duration)[2][-1]
        return (parameters, state, multiplier + penalty * mesh.gap(final / mesh.scale)), None

    first = project(_Parameters(weights, start.log_duration))
    rounds = max(1, solver.steps // _STEPS_PER_ROUND)
    carry = (
        first,
        optimiser.init(first),
        jnp.where(jnp.array(problem.fixed), mesh.target_multiplier(start), 0.0),
    )
    (last, _, multiplier), _ = jax.lax.scan(one_round, carry, length=rounds)

    levels = levels_of(last)
    _, extra, states = follow(levels, last.log_duration)
    by_levels, by_states = jax.grad(augmented, (2, 4))(
        multiplier, 0.0, levels, last.log_duration, still
    )
    at_end = multiplier + jax.grad(mesh.terminal_cost)(states[-1] / mesh.scale)
    multipliers = jnp.vstack([by_states[1:] * mesh.scale[None, :], at_end])
    point = start._replace(
        states=states / mesh.scale[None, :],
        levels=levels,
        log_duration=last.log_duration,
        multipliers=multipliers,
    )
    numbers, kinds = read_out(mesh, point)

    def norm(tree: Any) -> Scalar:
        return jnp.linalg.norm(ravel_pytree(tree)[0])

    slope = jax.grad(objective)(last, multiplier, 0.0)
    size = jnp.maximum(*(norm(jax.grad(objective)(p, 0 * multiplier, 0.0)) for p in (first, last)))
    projected = project(jax.tree.map(lambda x, g: x - g / size, last, slope))
    evidence = {
        "residual": norm(jax.tree.map(jnp.subtract, last, projected)),
        "optimality_gap": jnp.sum(
            jnp.where(by_levels > 0, by_levels * levels, by_levels * (levels - 1))
        ),
        "miss": problem.miss(states[-1]),
        "step_error": mesh.step_error(point),
        "extra_loss": extra,
        "iterations": jnp.asarray(rounds * min(_STEPS_PER_ROUND, solver.steps)),
    }
    converged = (evidence["miss"] <= solver.max_miss) & (
        evidence["residual"] <= solver.max_residual
    )
    failures = [~problem.is_valid(), ~converged, ~(evidence["step_error"] <= solver.max_miss)]
    code = jnp.select(
        failures, [int(r) for r in (Reason.invalid, Reason.no_convergence, Reason.inaccurate)], 0
    )
    return Run(numbers, kinds, code, evidence), last.weights
