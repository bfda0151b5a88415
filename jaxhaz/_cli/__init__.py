"""The command line. Nothing here imports JAX until there is work to do."""

import contextlib
import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .arguments import parser


def _say(kind: str, text: object) -> None:
    line = "".join(c if c.isprintable() else " " for c in str(text))
    print(f"jaxhaz: {kind}: {line}", file=sys.stderr)


def _spare_compiling(options: Namespace) -> None:
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or Path(os.path.expanduser("~"), ".cache")
        with contextlib.suppress(OSError):
            Path(home, "jaxhaz").mkdir(mode=0o700, parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", str(Path(home, "jaxhaz")))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if options.command != "fit":
        return
    file = Path(options.file)
    if jax.__version_info__[:2] == (0, 10) and not (file.is_file() and file.stat().st_size > 2**17):
        # Only a release that is known to have these flags: XLA aborts on one that it lacks.
        quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", quick)


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _spare_compiling(options)
        from . import commands

        with warnings.catch_warnings(action="default"):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            warnings.filterwarnings("ignore", ".*compilation cache")  # It only saves time.
            getattr(commands, options.command)(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}." if error.filename else error)
        return 1
    except Exception as error:
        _say("error", str(error) or type(error).__name__)
        return 1
    return 0


def run() -> NoReturn:
    """A whole process. It is brief, so collecting garbage and unloading JAX would only delay it."""
    gc.disable()
    code = main()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(code)
