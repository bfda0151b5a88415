"""Print the table of docs/benchmarks.md. Name benchmarks to run only those."""

import os
import platform
import sys
from importlib import metadata

import jax

from . import (
    batches,
    bathtub,
    first_answers,
    networks,
    nonparametric,
    pooling,
    processes,
    simulation,
    singles,
    written,
)
from .harness import line

MODULES = [
    first_answers,
    batches,
    written,
    networks,
    pooling,
    singles,
    bathtub,
    nonparametric,
    simulation,
    processes,
]
PACKAGES = ["jax", "numpy", "scipy", "survival", "lifelines", "surpyval", "reliability"]


def main(names: list[str]) -> None:
    known = {run.__name__: run for module in MODULES for run in module.BENCHMARKS}
    if unknown := set(names) - set(known):
        sys.exit(f"No benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    print(f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()},")
    print(versions, end="\n\n")
    line("Work", "jaxhaz", "First call", "Peer", "Peer's time", "Ratio", "Target")
    line(*["---"] * 7)
    for name in names or known:
        jax.clear_caches()  # So that a first call compiles, whatever ran before.
        known[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
