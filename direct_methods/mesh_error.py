"""What a mesh gets wrong, cell by cell: its steps, its constraints between the nodes, and the
shape of its control."""

from jaxtyping import Float

from direct_methods.nlp.kkt import propagated
from direct_methods.nlp.program import Program
from direct_methods.transcription import Point
from ocp.core.interpolation import hamiltonian_slopes
from ocp.core.method import MAX_MISS
from ocp.core.problem import has_exact_step
from ocp.core.solution import Numbers
from ocp.core.statement import Scalar
from ocp.runtime.arrays import Array
from ocp.runtime.loops import cond, fori_loop

# The shorter steps against which a mesh's are measured: in all, and at least in each cell.
SUBSTEPS, _FEWEST = 16_384, 4


def errors(
    program: Program, point: Point, numbers: Numbers, substeps: int = SUBSTEPS
) -> dict[str, Array]:
    """`step_error` is the most by which the states and the cost are off. That is the sum of the
    cells' errors, unless the dynamics forget them, as stiff ones do. `shape_loss` is in the cost's
    own units. `_by_cell` has the three kinds of error for each cell, for choosing the next mesh."""
    mesh, xp = program.mesh, program.xp
    losses = _shape_losses(program, point, numbers)
    found = {"step_error": xp.zeros(()), "shape_loss": losses.sum()}
    if not mesh.side.is_constrained and has_exact_step(mesh.problem):
        return found
    *coarse, _, _, at_ends = program.step(point, *mesh.cells(point))
    if mesh.side.is_constrained:
        rows = at_ends[1 + len(mesh.scale) :][: sum(mesh.side.counts[1:])]
        found["violation"] = mesh.side.violation(rows)
    if has_exact_step(mesh.problem):
        return found
    ends, costs, broken = _finely(program, point, substeps)
    local = xp.concatenate([ends - coarse[0], (costs - coarse[1])[None]]).T
    sizes = xp.append(xp.maximum(1.0, abs(point.states).max(axis=0)), 1.0)[None]
    each = abs(local) / sizes
    summed = each.sum(axis=0).max()
    if mesh.side.limit_count:
        found["violation"] = xp.maximum(found["violation"], broken.max())

    def followed() -> Scalar:
        """The cells' errors, carried on by the linearised steps."""
        about = program.derivatives(point)
        shifts = propagated(program, about.flows, local[:, :-1])
        cost = program.evaluate(point._replace(states=point.states + shifts)).cost
        errors = xp.append(abs(shifts).max(axis=0), abs(cost + local[:, -1].sum() - about.cost))
        return xp.fmin(summed, (errors / sizes[0]).max())

    return found | {
        "step_error": cond(summed > MAX_MISS, followed, lambda: summed),
        "_by_cell": xp.stack([each.max(axis=1), broken, losses]),
    }


def _shape_losses(program: Program, point: Point, numbers: Numbers) -> Float[Array, " cells"]:
    """About how much each cell's cost exceeds that of a control free to vary within it.

    That is the change of ∂H/∂u across the cell, times the control's own, over 12.
    """
    mesh, xp, problem = program.mesh, program.xp, program.mesh.problem
    controls = numbers.protocol.values.mean(axis=1)
    sides = (xp.concatenate([x[:-1], x[1:]]) for x in (numbers.states, numbers.costates))
    slopes = hamiltonian_slopes(problem, *sides, xp.concatenate([controls] * 2))
    first, last = xp.split(slopes, 2)
    controls = controls.reshape(len(controls), -1)
    changes = xp.pad(abs(xp.diff(controls, axis=0)), ((1, 1), (0, 0)))
    products = abs(last - first) * xp.maximum(changes[1:], changes[:-1])
    return mesh.lengths(point) * products.sum(axis=1) / 12


def _finely(
    program: Program, point: Point, substeps: int
) -> tuple[Float[Array, "state cells"], Float[Array, " cells"], Float[Array, " cells"]]:
    """Each cell's end and cost by shorter steps, and the most by which it breaks a limit."""
    mesh, xp = program.mesh, program.xp
    states, levels, lengths, is_first = mesh.cells(point)
    # A cell that has limits takes two steps.
    parts = max(_FEWEST, substeps // len(lengths)) // (1 + bool(mesh.side.limit_count))
    first, last = levels[: len(levels) // mesh.nodes], levels[-(len(levels) // mesh.nodes) :]

    def onward(part: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        states, costs, broken = carry
        ends = [first + (last - first) * (part + end) / parts for end in range(mesh.nodes)]
        found = program.step(point, states, xp.concatenate(ends), lengths / parts, is_first)
        return found[0], costs + found[1], xp.maximum(broken, found[3])

    return fori_loop(parts, onward, (states, 0 * lengths, 0 * lengths))
