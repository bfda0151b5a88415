from typing import NamedTuple

from .._numerics.types import Array


class Test(NamedTuple):
    """The outcome of a test.

    Attributes:
        statistic: Large values speak against the hypothesis.
        pvalue: The chance of one at least so large, if the hypothesis holds.
    """

    statistic: Array
    pvalue: Array
