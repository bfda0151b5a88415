"""Models and fits as JSON. Loading builds only the classes listed here, and runs nothing."""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from .._atomic import replacing
from .._data.lifetimes import Lifetimes, lifetimes_of, records
from .._errors import DataError, kind_of
from .._families.catalogue import BUILT_IN
from .._model.layout import Layout
from .._model.parameters import Parametric
from .._model.values import unchecked
from .._results.fit import Fit, solved
from .._search.penalty import Penalty
from .schema import NAMES, RECORDS, Record

Parsed: TypeAlias = Any  # Only the file says what it holds.
FORMAT, VERSION = "jaxhaz", 3


def _fields_of(family: type[Parametric]) -> Record:
    return Record(family, {f.name.lstrip("_"): f.name for f in dataclasses.fields(family)})


def _written(node: object, record: Record) -> dict[str, object]:
    held = {name: getattr(node, attribute) for name, attribute in record.attributes.items()}
    held = {name: x for name, x in held.items() if x is not None or name not in record.optional}
    return {name: _encode(value) for name, value in {**held, **record.unused}.items()}


def _encode(node: object) -> object:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = np.asarray(node)
        cells = [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
        return {"is": "array", "dtype": array.dtype.name, "shape": array.shape, "values": cells}
    if isinstance(node, Parametric):
        own = BUILT_IN.get(type(node).__name__) is not type(node)
        return {
            "is": "own model" if own else "model",
            "family": type(node).__name__,
            "fields": _written(node, _fields_of(type(node))),
        }
    if isinstance(node, Layout):
        return {"is": "layout", "of": _encode(node.blank)}
    if isinstance(node, Lifetimes):
        parts = (
            tuple(records(part).columns for part in node)
            if records(node).groups
            else records(node).columns
        )
        labels = {
            "schema": _encode(records(node).schema),
            "groups": node.groups,
            "causes": records(node).causes,
        }
        return {
            "is": "stack" if records(node).groups else "lifetimes",
            "parts": _encode(parts),
            **labels,
        }
    if isinstance(node, Penalty):  # It is code, which no file holds.
        return None
    if name := NAMES.get(type(node)):
        return {"is": name, "fields": _written(node, RECORDS[name])}
    if isinstance(node, dict):
        return {"is": "dict", "items": {name: _encode(x) for name, x in node.items()}}
    if isinstance(node, tuple):
        return [_encode(x) for x in node]
    if node is None or isinstance(node, str | int | float):
        return node
    raise TypeError(
        f"Cannot save {kind_of(node)}: only numbers and text go into a file. "
        "For a network, use equinox.tree_serialise_leaves."
    )


def _need_saved_order(node: Parsed, families: Mapping[str, type[Parametric]]) -> None:
    """A fit holds its numbers by place, so a family's fields must come as they did."""
    if isinstance(node, dict) and node.get("is") == "own model":
        family = families[node["family"]]
        moving = [f for f in dataclasses.fields(family) if not f.metadata.get("static")]
        declared = [f.name.lstrip("_") for f in moving]
        if (saved := [name for name in node["fields"] if name in declared]) != declared:
            raise DataError(
                f"The fit was saved when {family.__name__} declared {', '.join(saved)}, in that "
                "order. Declare them so again to load it."
            )
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            _need_saved_order(child, families)


def _whole(loaded: Parsed) -> Parsed:
    if isinstance(loaded, Fit):
        layout, count = solved(loaded).layout, solved(loaded).optimum.values.shape[-1]
        if len(layout.names) != count:
            raise DataError(
                f"The fit has {count} parameters, but {layout.title} now has {len(layout.names)}. "
                "Give its vectors the sizes that they had when it was saved."
            )
    return loaded


def _decode(node: Parsed, families: Mapping[str, type[Parametric]]) -> Parsed:
    def read(record: Record) -> dict[str, object]:
        stored = dict.fromkeys(record.later) | node["fields"]
        if stored.keys() != {*record.attributes, *record.unused}:
            raise ValueError(f"its fields are not those of {node.get('family', node['is'])}")
        return {to: _decode(stored[name], families) for name, to in record.attributes.items()}

    if isinstance(node, list):
        return tuple(_decode(x, families) for x in node)
    if not isinstance(node, dict):
        return node
    match node["is"]:
        case "array" if np.dtype(node["dtype"]).kind in "biuf":
            return np.array(node["values"], object).astype(node["dtype"]).reshape(node["shape"])[()]
        case "own model" if node["family"] not in families:
            raise DataError(
                f"The file holds a family of your own: pass families=[{node['family']}]."
            )
        case "model" | "own model":
            family = (BUILT_IN if node["is"] == "model" else families)[node["family"]]
            return unchecked(family, **read(_fields_of(family)))
        case "layout":
            blank = _decode(node["of"], families)
            _need_saved_order(node["of"], families)
            return Layout.of(blank)
        case "lifetimes" | "stack":
            schema, parts, groups = (
                _decode(node[k], families) for k in ("schema", "parts", "groups")
            )
            causes = _decode(node.get("causes"), families)
            if node["is"] == "stack":
                data = Lifetimes.stack(lifetimes_of(part, schema, causes) for part in parts)
            else:
                data = lifetimes_of(parts, schema, causes)
            data.groups = groups
            return data
        case "dict":
            return {name: _decode(x, families) for name, x in node["items"].items()}
    return RECORDS[node["is"]].kind(**read(RECORDS[node["is"]]))


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(result: Parametric | Fit[Parametric], path: str | os.PathLike[str]) -> None:
    """Write a model, or a fit with its data, exactly. The file appears whole or not at all.

    Args:
        result: A model, or a fit by any estimator but `fit_likelihood`.
        path: The JSON file to write.
    """
    if not isinstance(result, Parametric | Fit):
        raise TypeError(f"jh.save(result, path) takes a model or a fit, not {result!r:.60}.")
    if isinstance(result, Fit):
        solved(result).need_lifetimes("Saving a fit")
    content = _encode(result)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _digest(content),
        "content": content,
    }
    with replacing(path) as file:
        file.write(json.dumps(document, allow_nan=False).encode() + b"\n")


def load(path: str | os.PathLike[str], families: Iterable[type[Parametric]] = ()) -> Parsed:
    """Read the model or the fit that `save` wrote. No code from the file is run.

    Args:
        path: The file.
        families: The classes of your own that the file holds.
    """
    try:
        document = json.loads(Path(path).read_bytes())
        if document["format"] != FORMAT:
            raise ValueError("it is of another format")
        if document["version"] > VERSION:
            raise DataError(f"{path} has format {document['version']}, which needs a newer jaxhaz.")
        if document["sha256"] != _digest(document["content"]):
            raise ValueError("its content has changed since it was saved")
        named = {family.__name__: family for family in families}
        return _whole(_decode(document["content"], named))
    except DataError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or was not written by jh.save ({error}).") from None
