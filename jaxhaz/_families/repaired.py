import jax.numpy as jnp
import numpy as np

from .._data.lifetimes import Lifetimes, records
from .._errors import DataError
from .._model.base import Model
from .._model.contract import Trait, first_age, hazards_at, kinks, time_at
from .._model.domains import any_share
from .._model.hazards import Hazards
from .._model.parameters import Family
from .._model.sketch import Sketch, for_each
from .._model.values import replaced
from .._numerics.special import Logged
from .._numerics.types import Array, Number, Parameter, Values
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

    repair: Parameter = any_share()

    _tries = 4

    def __init__(self, base: Family[Model], repair: Values | None = None):
        self.base, self.repair = part(base), repair

    def _at(self, age: Logged) -> Hazards:
        return hazards_at(self.base, age)

    def _time(self, e: Logged) -> Logged:
        return time_at(self.base, e)

    def _kinks(self) -> list[Number]:
        return kinks(self.base)

    def _beginning(self) -> Number:
        return first_age(self.base)

    def _age_kept(self) -> Number:
        return self.repair

    def _traits(self) -> Trait:
        """Two repairs at one age are certain under renewal, if the hazard at 0 is infinite."""
        return Trait.REPAIRS | Trait.SPIKES

    def _on_fold(self) -> Array:
        last = np.arange(len(self.params)) == len(self.params) - 1
        return super()._on_fold() | (last & ((self.repair == 0) | (self.repair == 1)))

    def _own_data(self, data: Lifetimes, fitting: bool) -> Lifetimes:
        if "system" not in records(data).special:
            raise DataError("Repaired needs histories. Give them as Lifetimes.repairs(...).")
        return data

    def starting_points(self, sketch: Sketch) -> list["Repaired"]:
        assert sketch.log_entry is not None
        entry, age = jnp.exp(sketch.log_entry), jnp.exp(sketch.log_time)

        def start(repair: Array) -> Repaired:
            repair = jnp.where(jnp.isnan(self.repair), repair, self.repair)
            end = jnp.maximum(age - entry, 1e-6 * age) + repair * entry
            view = sketch._replace(log_time=jnp.log(end), log_entry=jnp.log(repair * entry))
            return replaced(self, base=middle_start(self.base, view), repair=repair)

        return for_each(start, [[0.003], [0.05], [0.4], [0.95]], age.dtype)
