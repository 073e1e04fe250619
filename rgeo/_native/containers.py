"""Finding things of one kind in a user's data.

No compiled code depends on this module.
"""

from collections.abc import Callable
from typing import Any

_CONTAINERS = tuple, list, dict


def substituted(value: Any, kind: type, change: Callable[[Any, str], Any], name: str) -> Any:
    """The value with `change(thing, its name)` in the place of each thing of the kind, inside
    tuples, lists and dicts too. What holds none is not copied."""
    if isinstance(value, kind):
        return change(value, name)
    if not isinstance(value, _CONTAINERS):
        return value
    parts = value.values() if isinstance(value, dict) else value
    if not any(issubclass(found, (kind, *_CONTAINERS)) for found in set(map(type, parts))):
        return value
    keys = value if isinstance(value, dict) else range(len(value))
    changed = [substituted(value[key], kind, change, f"{name}[{key!r}]") for key in keys]
    if all(new is old for new, old in zip(changed, parts, strict=True)):
        return value
    if isinstance(value, dict):
        return dict(zip(value, changed, strict=True))
    return getattr(value, "_make", type(value))(changed)
