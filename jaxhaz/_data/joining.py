"""From a labelled batch to one data set, whose groups can then share a model."""

import jax
import numpy as np

from .lifetimes import Lifetimes, lifetimes_of, records, verified

_CODES = ("system", "subject", "cluster")


class ColumnLabels(tuple[str, ...]):
    """The labels of a batch that was split by a column of a table."""

    column: str


def is_split_by(batch: Lifetimes, by: str) -> bool:
    """Whether `by` can only mean the labels of its data sets."""
    is_labelled = bool(batch.groups) and by not in dict(records(batch).schema)
    return is_labelled and getattr(batch.groups, "column", by) == by


def joined(batch: Lifetimes, by: str) -> Lifetimes:
    """A labelled batch as one data set, with the labels as the covariate `by`."""
    held, parts, taken = records(batch), [], 0
    optional = ("upper", "entry", "weight")
    present = [x for x in optional if any(getattr(part, x) is not None for part in held.parts)]
    for code, member in enumerate(batch):
        part = records(member).columns.with_filled(present)
        covariates = (part.covariates or {}) | {by: np.full_like(part.lower, code)}
        # Each data set numbers its own systems, subjects and clusters from 0.
        codes = {x: getattr(part, x) + taken for x in _CODES if getattr(part, x) is not None}
        parts.append(part._replace(covariates=covariates, **codes))
        taken += max([len(part.lower), *(x.max() + 1 - taken for x in codes.values())])
    columns = jax.tree.map(lambda *xs: np.concatenate(xs), *parts)
    return verified(lifetimes_of(columns, (*held.schema, (by, batch.groups)), held.causes))
