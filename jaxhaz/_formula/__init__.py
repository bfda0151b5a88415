"""Reading a formula written in `jax.numpy`, to evaluate it in logarithms."""
