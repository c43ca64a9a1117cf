"""The trap's two problems: from one equilibrium to another in least time, or with least work."""

# mypy takes the abstract variables of `Problem` for fields, which a property may not override.
# mypy: disable-error-code="misc, override, arg-type"

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ocp.core.integration import integrate
from ocp.core.method import MAX_MISS
from ocp.core.problem import Problem, Requirement, finite, number
from ocp.core.protocol import Protocol
from ocp.core.side_conditions import SideConditions
from ocp.core.statement import Scalar, State
from ocp.physics import ends
from ocp.physics.anatomy import Anatomy
from ocp.physics.systems.copies import Copies, stiffening
from ocp.physics.systems.stiffness import StiffnessSystem
from ocp.physics.systems.trap import Trap
from ocp.physics.tolerance import Peak, Tolerance
from ocp.runtime.arrays import Array, as_float, namespace
from ocp.runtime.errors import InputError

# A trap between the corners of a tolerance is held to this share of the miss, since the worst place
# lies beside it and not on it.
_BETWEEN = 0.98
_MOST_COPIES = 25
_APART, _A_SIDE = 1.5, 4  # the radians between evenly spread samples, and the most on each side
_FILE_SHARE = 0.3  # of `MAX_MISS`, which is kept in hand for the rows of protocol.csv


class Transition(Problem):
    """From equilibrium at `k_i` to the `end` at `k_f`, with the stiffness between the bounds.

    The cost is the work in kT, or the duration where `duration` is None. With a `tolerance`, the
    system is made of copies of the trap, and `nominal` is the problem without them.
    """

    system: StiffnessSystem
    k_i: Scalar
    k_f: Scalar
    k_min: Scalar
    k_max: Scalar
    duration: Scalar | None
    u1_max: Scalar | None = None
    tolerance: Tolerance | None = None
    end: str = eqx.field(default=ends.EQUILIBRIUM, static=True)

    @property
    def nominal(self) -> "Transition":
        if self.tolerance is None:
            return self
        return replace(self, system=self._copies.trap, tolerance=None)

    @property
    def factors(self) -> Float[Array, "2 traps"]:
        """On the frequency and on the damping, of each trap that the solvers see."""
        if self.tolerance is None:
            return np.ones((2, 1))
        return namespace(self).stack([self._copies.frequency, self._copies.damping])

    @property
    def _copies(self) -> Copies:
        assert isinstance(self.system, Copies)
        return self.system

    @property
    def _lands_exactly(self) -> bool:
        return self.tolerance is None and self.end == ends.EQUILIBRIUM

    @property
    def _seeks_least_miss(self) -> bool:
        return self.tolerance is not None and self._copies.priced

    @property
    def initial(self) -> State:
        return self.system.equilibrium(self.k_i)

    @property
    def target(self) -> State:
        return self.system.equilibrium(self.k_f)

    @property
    def fixed(self) -> tuple[bool, ...]:
        """Unless the end is exactly an equilibrium, only the stiffness behind a lag is fixed."""
        count = self.system.state_count
        if self._lands_exactly:
            return (True,) * count
        moments = Anatomy.of(self.system).beam.state_count
        return tuple(moments <= i < self.nominal.system.state_count for i in range(count))

    @property
    def side_conditions(self) -> SideConditions:
        side, count = SideConditions(), self.system.state_count
        if self.u1_max is not None:
            none = np.full((*np.shape(self.u1_max), count), np.inf)
            cap = namespace(self).concatenate([self.u1_max[..., None], none[..., 1:]], axis=-1)
            side = replace(side, state_lower=-none, state_upper=cap, ceilings=(0,))
        if self.tolerance is not None:
            rows = 2 * self._copies.count * self._copies.trap.state_count
            side = replace(
                side,
                boundary_inequality=partial(_overshoots, self),
                counts=(0, 0, rows),
                free_start=(count - 1,) * self._copies.priced,
            )
        elif self.end == ends.STATIONARY:
            rows = 2 * Anatomy.of(self.system).beam.axes
            side = replace(side, boundary=partial(_ringing, self), counts=(0, rows, 0))
        return side

    @property
    def lower(self) -> Scalar:
        return self.k_min

    @property
    def upper(self) -> Scalar:
        return self.k_max

    @property
    def least_time(self) -> bool:
        return self.duration is None

    @property
    def time_scale(self) -> Scalar:
        return (
            self.system.time_scale((self.k_i * self.k_f) ** 0.5)
            if self.duration is None
            else self.duration
        )

    def requirements(self) -> Iterator[Requirement]:
        for name in ("k_i", "k_f", "k_min", "k_max"):
            yield finite(name, getattr(self, name))
        yield (
            self.k_min < self.k_max,
            lambda: f"k_min ({self.k_min}) must be below k_max ({self.k_max}).",
        )
        if self.tolerance is not None:
            yield from self.tolerance.requirements()
        yield from self._confines("k_i", self.k_i)
        yield from self._confines("k_f", self.k_f)
        yield from super().requirements()

    def _confines(self, name: str, k: Scalar) -> Iterator[Requirement]:
        yield k > 0, lambda: f"{name} must be positive to have an equilibrium, got {k}."
        yield (
            (self.k_min <= k) & (k <= self.k_max),
            lambda: f"{name} ({k}) must lie between k_min ({self.k_min}) and k_max ({self.k_max}).",
        )
        yield from self.system.holds(name, k)
        if self.u1_max is not None:
            with np.errstate(all="ignore"):  # The requirements above speak for a bad k.
                rest = self.system.equilibrium(k)[..., 0]
            yield (
                (self.u1_max > rest) & (self.u1_max < np.inf),
                lambda: (
                    f"u1_max ({self.u1_max}) must be finite and above {rest:.6g}, the variance at "
                    f"rest at {name}."
                ),
            )

    def terminal_cost(self, state: State) -> Scalar:
        """The change of energy, unless that is zero, as between harmonic equilibria."""
        anatomy, own = Anatomy.of(self.system), super().terminal_cost(state)
        changes = anatomy.beam.waist is not None or not self._lands_exactly
        if self.least_time or not changes or self._seeks_least_miss:
            return own
        states, ks = jnp.stack([self.initial, state]), jnp.stack([self.k_i, self.k_f])
        return own + jnp.diff(anatomy.energy(states, ks))[0]

    def obstacle(self) -> str | None:
        if self.tolerance is not None and self.least_time and self.k_i != self.k_f:
            start = np.abs(self.gaps(self.nominal.initial[None])).max()
            if start <= self.tolerance.miss:
                return (
                    f"The start is only {start:.3g} from the end, within tolerance.miss, so the "
                    "least time is zero. Allow a smaller miss."
                )
        if self.k_i == self.k_f or not self._lands_exactly:
            return None
        return self.system.obstacle(float(self.k_f), float(self.k_min), float(self.k_max))

    def caveat(self) -> str:
        if self.k_f > self.k_min or not self._lands_exactly:
            return ""
        return (
            "k_f equals k_min, which the particle reaches only by parametric heating, and these "
            "bounds may be too narrow for that. Lower k_min."
        )

    def too_long(self, phase: float, limit: float) -> str:
        """The moments turn, and decay, at twice the particle's own rate."""
        each, name = 2.0, "of the particle's relaxation times"
        if self.system.oscillates(float(min(self.k_i, self.k_f))):
            each, name = 4 * np.pi, "oscillations"
        return (
            f"spans about {phase / each:.3g} {name}, past the limit of {limit / each:.0f}. "
            "Use a shorter duration."
        )

    def quickest(self) -> "Transition | None":
        """A wait turns the small misses of a tolerance, and so may take one past it."""
        timed = self.duration is not None and self.tolerance is None and self.end != ends.FREE
        return replace(self, duration=None) if timed else None

    def holding_control(self) -> Scalar:
        return self.k_f

    def miss(self, state: State, size: State | None = None) -> Scalar:
        if self.tolerance is None and self.end == ends.STATIONARY:
            return abs(self.gaps(state[None])).max()
        distance = (state - self.target) / self.system.equilibrium_scale(self.k_f)
        xp = namespace(distance)
        return xp.where(np.array(self.fixed), xp.abs(distance), 0.0).max()

    def gaps(self, states: Float[Array, "times state"]) -> Float[Array, "times state"]:
        """Of states of the nominal trap from the end. The largest in size is the miss."""
        return ends.gaps(self.end, self.nominal.system, states, self.k_f)

    def varied(self, frequency: Scalar, damping: Scalar) -> "Transition":
        """The trap with its frequencies and damping off by these factors, in its own units."""
        stiffer, nominal = stiffening(frequency, damping), self.nominal
        names = ("k_i", "k_f", "k_min", "k_max")
        return replace(
            nominal,
            system=nominal.system.with_damping(damping),
            **{name: as_float(getattr(self, name) * stiffer) for name in names},
            duration=None if self.duration is None else as_float(self.duration * damping),
            u1_max=None,
        )

    @staticmethod
    def seen_by(protocol: Protocol, frequency: float, damping: float) -> Protocol:
        """The same protocol in that trap's units."""
        return Protocol(protocol.edges * damping, protocol.values * stiffening(frequency, damping))

    def miss_in(self, protocol: Protocol, frequency: float, damping: float) -> float:
        """The miss of `protocol` in that trap, or infinity if the moments overflow."""
        other, own = self.varied(frequency, damping), self.seen_by(protocol, frequency, damping)
        gaps = other.gaps(integrate(other, own).states[-1:])
        return float(np.nan_to_num(np.abs(gaps).max(), nan=np.inf))

    def peak_misses(self, protocol: Protocol) -> list[Peak]:
        """The local maxima of the miss over the whole tolerance, the largest first."""
        assert self.tolerance is not None
        protocol = protocol.trimmed()
        return self.tolerance.peaks(partial(self.miss_in, protocol), self.radians(protocol))

    def radians(self, protocol: Protocol) -> float:
        """About how far the moments of the fastest axis turn or relax along `protocol`."""
        ratio = Anatomy.of(self.system).beam.ratios.max()
        k = ratio * max(np.abs(protocol.values).max(), self.k_i)
        return float(2 * protocol.duration / self.system.time_scale(k))

    def stricter(self, protocol: Protocol) -> "Transition | None":
        if self.tolerance is None:
            return None
        copies, allowed = self._copies, self.tolerance.miss
        if copies.priced:
            allowed = max(self.miss_in(protocol, *pair) for pair in self.factors.T) + MAX_MISS
        over = [peak for peak in self.peak_misses(protocol) if peak.miss > allowed]
        if not over:
            return None
        if not copies.added:  # A wide range has many peaks, and would take a solve for each.
            side = min(int(self.radians(protocol) * self.tolerance.frequency / _APART), _A_SIDE)
            offsets = np.arange(1, side + 1) / (side + 1) * self.tolerance.frequency
            over += [Peak(0.0, 1 + offset, 1.0) for offset in (*offsets, *-offsets)]
        if copies.count + len(over) > _MOST_COPIES:
            raise InputError(
                f"The miss varies too fast over this tolerance for {_MOST_COPIES} sample traps to "
                "hold it. Narrow the range, allow a larger miss, or shorten the duration."
            )
        _, frequency, damping = np.transpose(over)
        more = np.append(copies.frequency, frequency), np.append(copies.damping, damping)
        return replace(
            self, system=Copies(copies.trap, *more, copies.added + len(over), copies.priced)
        )

    def closest(self) -> "tuple[Transition, float] | None":
        if self.tolerance is None or self.duration is None or self._copies.priced:
            return None
        return replace(self, system=replace(self._copies, priced=True)), float(self.tolerance.miss)


def _ringing(problem: Transition, first: State, last: State) -> Float[Array, " rows"]:
    return ends.ringing(problem.system, last[None], problem.k_f)[0].ravel()


def _overshoots(problem: Transition, first: State, last: State) -> Float[Array, " rows"]:
    """By how much each moment of each copy ends above its allowance, and then below it."""
    copies, tolerance = problem._copies, problem.tolerance
    assert tolerance is not None
    each = copies.trap.state_count

    def gaps_of(state: State, factors: Float[Array, "2"]) -> State:
        return problem.varied(*factors).gaps(state[None])[0]

    states = last[: copies.count * each].reshape(-1, each)
    gaps = jax.vmap(gaps_of, (0, 1))(states, problem.factors).ravel()
    margin = MAX_MISS * (_FILE_SHARE + (not copies.exact_step))
    allowed = last[-1] if copies.priced else tolerance.miss - margin
    shares = np.full(copies.count, _BETWEEN)
    shares[1 : copies.count - copies.added] = 1.0
    allowed *= np.repeat(shares, each)
    return jnp.concatenate([gaps - allowed, -gaps - allowed])


def _transition(
    system: StiffnessSystem | None,
    u1_max: object,
    tolerance: Tolerance | None,
    end: str,
    **given: object,
) -> Transition:
    given |= {} if u1_max is None else {"u1_max": u1_max}
    numbers = {name: number(name, value) for name, value in given.items()}
    for name, value in numbers.items():
        if value.ndim:
            raise InputError(
                f"{name} must be one number, got shape {value.shape}. "
                "For many problems use jax.vmap or ocp.sweep."
            )
    system = system or Trap()
    end = ends.end_named(end, system, "duration" in given, tolerance is not None)
    if tolerance is not None:
        if not isinstance(tolerance, Tolerance):
            raise InputError(f"tolerance must be an ocp.Tolerance, got {tolerance!r}.")
        system = Copies(system, *tolerance.corners())
    problem = Transition(
        system=system, tolerance=tolerance, end=end, **{"duration": None, **numbers}
    )
    problem.validate()
    return problem


def minimal_work(
    k_i: float | Scalar,
    k_f: float | Scalar,
    k_min: float | Scalar,
    k_max: float | Scalar,
    duration: float | Scalar,
    *,
    system: StiffnessSystem | None = None,
    u1_max: float | Scalar | None = None,
    tolerance: Tolerance | None = None,
    end: str = ends.EQUILIBRIUM,
) -> Transition:
    """The least work, in kT, that reaches the target in `duration`.

    Args:
        system: the default is `Trap()`.
        u1_max: a cap on the variance of the position at all times, on the first axis.
        tolerance: a range of traps, in all of which the protocol must nearly land.
        end: "equilibrium"; "stationary", at rest in the final trap at whatever temperature; or
            "free". The work includes the closing jump to `k_f`.
    """
    return _transition(
        system,
        u1_max,
        tolerance,
        end,
        k_i=k_i,
        k_f=k_f,
        k_min=k_min,
        k_max=k_max,
        duration=duration,
    )


def minimal_time(
    k_i: float | Scalar,
    k_f: float | Scalar,
    k_min: float | Scalar,
    k_max: float | Scalar,
    *,
    system: StiffnessSystem | None = None,
    u1_max: float | Scalar | None = None,
    tolerance: Tolerance | None = None,
    end: str = ends.EQUILIBRIUM,
) -> Transition:
    """The least time in which the target can be reached, with the options of `minimal_work`."""
    return _transition(system, u1_max, tolerance, end, k_i=k_i, k_f=k_f, k_min=k_min, k_max=k_max)
