"""How each problem stands after some passes: its best iterate, and whether it has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..kernels.arrays import select
from ..kernels.interpolation import Interpolant
from .certificate import Iterate, is_better, verdict
from .problem import Problem
from .status import Status


class Standing(NamedTuple):
    """`status` reads MAX_STEPS until a pass succeeds."""

    best: Iterate
    steps: Array
    status: Array

    @classmethod
    def before_any_pass(cls, problem: Problem, nodes: Array, guess: Array) -> "Standing":
        degree, omega, support = problem.degree, problem.omega, nodes[::2]
        r = Interpolant(degree, omega, support, support, support)
        best = Iterate(r, nodes, guess, jnp.full_like(omega, jnp.inf), jnp.zeros_like(omega))
        return cls(best, jnp.zeros_like(degree), jnp.full_like(degree, int(Status.MAX_STEPS)))

    def is_running(self, problem: Problem) -> Array:
        return (self.status == int(Status.MAX_STEPS)) & (self.steps < problem.max_steps)

    def after(self, problem: Problem, new: Iterate) -> "Standing":
        """With one more pass counted. Problems that have ended keep their result."""
        running, status = self.is_running(problem), verdict(new, self.best, problem.tol)
        improved = (status == int(Status.CONVERGED)) | is_better(new, self.best)
        return Standing(
            select(running & improved, new, self.best),
            jnp.where(running, self.steps + 1, self.steps),
            jnp.where(running, status, self.status),
        )
