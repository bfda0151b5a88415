"""Fits as DataFrames."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._data.lifetimes import records
from .._data.status import Status
from .._numerics.bands import Side, critical_value
from .._search.problem import Solved
from .wald import limits

if TYPE_CHECKING:
    import pandas as pd


def of_parameters(fit: Solved, level: float, side: Side) -> "pd.DataFrame":
    import pandas as pd

    layout, values, z = fit.layout, np.asarray(fit.optimum.values), critical_value(level, side)
    errors = np.where(fit.optimum.on_edge, np.nan, fit.optimum.spread)
    lower, upper = limits(values, errors, z, layout)
    # Only a parameter of either sign can be tested against 0.
    tested = np.array([domain.low < 0 for domain in layout.domains]) & (errors > 0)
    scores = np.abs(values) / np.where(tested, errors, np.nan)
    columns = {"estimate": values, "stderr": errors, "lower": lower, "upper": upper}
    columns["p"] = np.array([math.erfc(x / math.sqrt(2)) for x in scores])
    return pd.DataFrame(columns, pd.Index(layout.names, name="parameter"))


def of_members(fit: Solved) -> "pd.DataFrame":
    import pandas as pd

    batch, names = fit.optimum.status.shape, fit.layout.names
    index = pd.MultiIndex.from_product(map(range, batch)) if batch[1:] else pd.RangeIndex(batch[0])
    columns = {"units": np.ravel(fit.optimum.units)}
    if fit.data is not None:
        columns["failures"] = np.broadcast_to(records(fit.data).failures_in_each, batch).ravel()
        if fit.data.groups and batch == (len(fit.data.groups),):
            index = pd.Index(fit.data.groups, name="label")
    columns["status"] = np.array([str(Status(x)) for x in np.ravel(fit.optimum.status)])
    values = np.reshape(fit.optimum.values, (-1, len(names)))
    return pd.concat([pd.DataFrame(columns, index), pd.DataFrame(values, index, names)], axis=1)
