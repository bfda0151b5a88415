"""Which of several equal forms of a computation suits the program that is being traced."""

import enum

import jax


class Form(enum.Enum):
    SHORTEST = enum.auto()  # The program will not be optimised, so every operation costs.
    VECTORISED = enum.auto()
    # Only XLA's older code generator vectorises a loop that takes several sums.
    ONE_LOOP = enum.auto()
    UNROLLED = enum.auto()  # That too, and the work ahead repays code for each derivative.


form = jax.make_user_context(Form.VECTORISED)  # JAX keeps the traces of each form apart.
