"""Whole new processes: import, compilation and all."""

import compileall
import io
import os
import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxhaz as jh

from . import peers
from .harness import measure, python, report

LOAD = "import numpy as np; t, e = np.loadtxt({!r}, delimiter=',', skiprows=1).T\n"
LIFELINES = """import pandas as pd, lifelines
table = pd.read_csv({!r})
fit = lifelines.WeibullFitter().fit(table.time, table.event)
print(fit.summary, fit.percentile(0.9), fit.rho_)"""
RELIABILITY = """from reliability.Fitters import Fit_Everything
plots = ['show_histogram_plot', 'show_PP_plot', 'show_probability_plot',
         'show_best_distribution_probability_plot', 'print_results']
print(Fit_Everything(t[e == 1], t[e == 0], **dict.fromkeys(plots, False)).Weibull_2P_beta)"""


def _median(shape: float, *arguments: str, env: dict[str, str]) -> float:
    """Every program prints the Weibull's shape."""
    runs = [python(*arguments, env=env) for _ in range(3)]
    assert all(f"{shape:.9f}"[:4] in output for output, _ in runs)
    return statistics.median(seconds for _, seconds in runs)


def new_process() -> None:
    times, events = peers.censored_weibull(1, 100)
    shape = peers.rust(times, events)[0, 0]
    compileall.compile_dir(Path(jh.__file__).parent, quiet=1)  # As installing did for the peers.
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "lives.csv"))
        np.savetxt(
            path, np.c_[times[0], events[0]], delimiter=",", header="time,event", comments=""
        )
        env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        env |= {"XDG_CACHE_HOME": folder, "MPLBACKEND": "Agg"}
        load = LOAD.format(path)
        lifelines = _median(shape, "-c", LIFELINES.format(path), env=env)

        command = "-m", "jaxhaz", "fit", path, "--model", "weibull"
        first = python(*command, env=env)[1]
        report(
            "`jaxhaz fit FILE --model weibull`, again",
            _median(shape, *command, env=env),
            "a lifelines script",
            lifelines,
            1 / 1.5,
            first,
        )

        cached = env | {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        program = (
            "-c",
            load
            + "import jaxhaz as jh; c = jh.compare(jh.Lifetimes(t, e));"
            + "print(c, c['Weibull'].params)",
        )
        first = python(*program, env=cached)[1]
        theirs = _median(shape, "-c", load + RELIABILITY, env=env)
        cold = [env | {"XDG_CACHE_HOME": str(Path(folder, str(i)))} for i in range(3)]
        ours = statistics.median(python("-m", "jaxhaz", "fit", path, env=x)[1] for x in cold)
        report(
            "`jaxhaz fit FILE`, no cache", ours, "reliability's `Fit_Everything`", theirs, 1 / 1.5
        )
        report(
            "`jh.compare`, cache warm",
            _median(shape, *program, env=cached),
            "reliability's `Fit_Everything`",
            theirs,
            1,
            first,
        )


def reading() -> None:
    (times,), (events,) = peers.censored_weibull(1, 10**6)
    content = (
        pd.DataFrame({"time": times, "event": events.astype(int)}).to_csv(index=False).encode()
    )
    a, b = (measure(lambda f=f: f(io.BytesIO(content)), 5) for f in (jh.read, pd.read_csv))
    np.testing.assert_array_equal([a.result.time, a.result.event], [times, b.result.event])
    report("Reading a million rows of CSV", a.seconds, "pandas", b.seconds, 1 / 3)


BENCHMARKS = [new_process, reading]
