"""A user's whole script: raise a damped pendulum by a radian, with the least effort."""

import jax.numpy as jnp

import direct_methods
import ocp
import pmp

if __name__ == "__main__":
    ocp.enable_cache()
    problem = ocp.control_problem(
        lambda x, torque: jnp.array([x[1], torque - jnp.sin(x[0]) - 0.1 * x[1]]),
        running_cost=lambda x, torque: torque**2,
        initial=[0, 0],
        target=[1, 0],
        lower=-1,
        upper=1,
        duration=4,
    )
    print(ocp.cross_check(problem, direct_methods.InteriorPoint(), pmp.Shooting()).solution)
