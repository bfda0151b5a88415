"""A sweep's progress on disk: a NumPy archive with a JSON header, and no pickle."""

import json
import os
import time
import zipfile
from pathlib import Path

import numpy as np

from .._atomic import replacing

FORMAT, VERSION = "jaxhaz sweep", 1
State = dict[str, np.ndarray]


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], identity: dict[str, object], probes: State):
        """`probes`, the first readings, tell apart estimators or families that share a name."""
        self.path, self.probes, self.due = Path(path), probes, 0.0
        self.header = {"format": FORMAT, "version": VERSION, "sweep": identity}

    def _refusal(self, why: str) -> ValueError:
        return ValueError(f"{self.path} {why}. Give another path, or delete it to start afresh.")

    def load(self, fresh: State) -> State:
        if not self.path.exists():
            return fresh
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                stored = dict(archive)
            header = json.loads(stored.pop("header").item())
            ours, version, sweep = header["format"] == FORMAT, header["version"], header["sweep"]
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            ours = False
        if not ours:
            raise self._refusal("is not a jaxhaz checkpoint, or is damaged")
        if version != VERSION:
            raise self._refusal(f"has format {version}, which needs a newer jaxhaz")
        wanted = json.loads(json.dumps(self.header))["sweep"]
        sweep.setdefault("test plans", wanted["test plans"])  # A file may lack them.
        if changed := [name for name, value in wanted.items() if sweep.get(name) != value]:
            raise self._refusal(f"is from a different sweep: it differs in {', '.join(changed)}")
        for name in self.probes.keys() & stored.keys():  # A file may lack "last_probe".
            old, new = stored.pop(name), self.probes[name]
            if not np.allclose(old[: len(new)], new[: len(old)], 1e-5, 0, equal_nan=True):
                raise self._refusal("is from a different sweep: its estimators gave other values")
        return fresh | stored  # A file may lack the counts for power, which then begin at 0.

    def save(self, state: State, final: bool = False) -> None:
        """As often as takes a twentieth of the time."""
        if (start := time.monotonic()) < self.due and not final:
            return
        with replacing(self.path) as file:
            header = json.dumps(self.header)
            np.savez(file, allow_pickle=False, header=header, **self.probes, **state)
        self.due = start + 20 * (time.monotonic() - start)
