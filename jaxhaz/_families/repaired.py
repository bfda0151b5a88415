from typing import Self

import jax.numpy as jnp
import numpy as np

from .._data.lifetimes import Lifetimes
from .._errors import DataError
from .._model.base import Model
from .._model.domains import any_share
from .._model.hazards import Hazards
from .._model.parameters import Family
from .._model.sketch import Sketch, for_each
from .._numerics.precision import Array
from .._numerics.special import Logged
from .altered import Altered
from .composite import middle_start, part


class Repaired(Altered):
    """A system that follows `base` in a virtual age, of which each repair takes some away.

    A run that begins at real age a and lasts x covers the virtual ages from `repair` · a to
    `repair` · a + x (Kijima 1989, first kind). So 0 is renewal and 1 is minimal repair, and a fit
    can reach either. Fit it to `Lifetimes.repairs`. Its methods describe the first failure.

    Args:
        base: A family or a model.
        repair: The share of each run that stays on the virtual age.
    """

    repair: Array = any_share()

    _tries = 4

    def __init__(self, base: Family[Model], repair: Array = None):
        self.base, self.repair = part(base), repair

    def _at(self, age: Logged) -> Hazards:
        return self.base._at(age)

    def _time(self, e: Logged) -> Logged:
        return self.base._time(e)

    def _kinks(self) -> list[Array]:
        return self.base._kinks()

    def _beginning(self) -> Array:
        return self.base._beginning()

    def _age_kept(self) -> Array:
        return self.repair

    def _is_repaired(self) -> bool:
        return True

    def _needs_likelihood(self) -> bool:
        return True

    def _spikes(self) -> bool:
        """Two repairs at one age are certain under renewal, if the hazard at 0 is infinite."""
        return True

    def _on_fold(self) -> Array:
        last = np.arange(len(self.params)) == len(self.params) - 1
        return last & ((self.repair == 0) | (self.repair == 1))

    def _own_data(self, data: Lifetimes, fitting: bool = False) -> Lifetimes:
        if data._parts[0].system is None:
            raise DataError("Repaired needs histories. Give them as Lifetimes.repairs(...).")
        return data

    def starting_points(self, sketch: Sketch) -> list[Self]:
        assert sketch.log_entry is not None
        entry, age = jnp.exp(sketch.log_entry), jnp.exp(sketch.log_time)

        def start(repair: Array) -> Self:
            repair = jnp.where(jnp.isnan(self.repair), repair, self.repair)
            end = jnp.maximum(age - entry, 1e-6 * age) + repair * entry
            view = sketch._replace(log_time=jnp.log(end), log_entry=jnp.log(repair * entry))
            return self._replaced(base=middle_start(self.base, view), repair=repair)

        return for_each(start, [[0.003], [0.05], [0.4], [0.95]], age.dtype)
