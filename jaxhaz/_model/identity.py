"""When two families may share a compiled program.

One of ours is known by its structure. A user's may read a global that has changed, or be a new
class with the old formula, so it is known by traces of the methods that its author wrote.
"""

import contextlib
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp

from .._numerics.programs import identity
from .._numerics.tracing import ClosesOverTracerError, fingerprint, trace
from .contract import Trait, formula_of, has, inverse_of, is_family, is_ours, parts_of, typical_unit
from .covariates import unfilled
from .layout import Layout
from .parameters import Parametric
from .sketch import Sketch

# The methods that a family may override, besides its formula.
_OPTIONAL = ("requirements", "canonical", "exact_moment", "starting_points")
_state = threading.local()


@contextlib.contextmanager
def _tracing_a_method() -> Iterator[None]:
    """A method may call our compiled ones. These must not then ask for its identity again."""
    if getattr(_state, "busy", False):
        raise ClosesOverTracerError
    _state.busy = True
    try:
        yield
    finally:
        _state.busy = False


def _numbers(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def _of_method(method: Callable[..., object], layout: Layout, *args: object) -> Hashable:
    layout = Layout.of(typical_unit(layout.blank)) if unfilled(layout.blank) else layout
    leaves = [None if not slot.size else _numbers(*slot.shape) for slot in layout.slots]
    with _tracing_a_method():
        try:
            closed = trace(method, layout.structure.unflatten(leaves), *args)
        except Exception:  # Whatever needs this method will report its fault.
            return method
    return fingerprint(closed)


def _of_override(name: str, method: Callable[..., object], layout: Layout) -> Hashable:
    """By its trace, with a number for each argument that it needs."""
    if not callable(method):  # A property or a setting may have a method's name.
        return None
    arguments = list(inspect.signature(method).parameters.values())[1:]
    needed = [_numbers() for x in arguments if x.default is x.empty]
    found = _of_method(method, layout, *needed)
    if found is method and name == "exact_moment":  # Means and variances give it plain numbers.
        return tuple(_of_method(lambda x, k=k: method(x, float(k)), layout) for k in range(5))
    return found


def _own_methods(kind: type) -> dict[str, Callable[..., object]]:
    """What the user's classes override of ours."""
    base = next(filter(is_ours, kind.__mro__))
    theirs = kind.__mro__[: kind.__mro__.index(base)]
    names = {name for owner in theirs for name in vars(owner) if not name.startswith("__")}
    methods = {name: getattr(kind, name) for name in names if callable(getattr(base, name, None))}
    return dict(sorted(methods.items()))


def _layouts_of_parts(layout: Layout) -> list[Layout]:
    return list(map(Layout.of, parts_of(layout.blank)))


@identity.register(Layout)
def _of_layout(layout: Layout) -> Hashable:
    model, kind = layout.blank, type(layout.blank)
    if not has(model, Trait.USERS):
        return layout.structure, layout.slots
    outline = jax.tree.structure(model, lambda x: x is None or (x is not model and is_family(x)))
    parts = tuple(map(identity, _layouts_of_parts(layout)))
    if is_ours(kind):
        return outline, layout.slots, parts

    methods, base = _own_methods(kind), next(filter(is_ours, kind.__mro__))
    formulas = [x for x in (formula_of(model), inverse_of(model)) if x]
    traces = [(x.name, _of_method(x.function, layout, _numbers())) for x in formulas]
    traces += [(x, _of_override(x, methods[x], layout)) for x in methods if x != "starting_points"]
    # If the traces show all that the class adds to `Model`, then which class it is does not matter.
    shown = base.__name__ == "Model" and methods.keys() <= set(_OPTIONAL) and not parts
    return None if shown else outline, layout.slots, unfilled(model), parts, tuple(methods), *traces


@identity.register(Parametric)
def _of_model(model: Parametric) -> Hashable:
    return _of_layout(Layout.of(model))


def identity_of_starts(layout: Layout) -> Hashable:
    """What `identity` leaves out, since it is slow to trace and only one program needs it."""
    if not has(layout.blank, Trait.USERS):
        return None
    method = _own_methods(type(layout.blank)).get("starting_points")
    sketch = Sketch._make([_numbers(8)] * 3 + [None] * 3)
    try:
        own = method and _of_method(method, layout, sketch)
    except ClosesOverTracerError:
        own = object()
    return own, *map(identity_of_starts, _layouts_of_parts(layout))
