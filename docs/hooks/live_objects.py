"""Griffe extension: describes each public function and class as it is once imported.

The source alone misleads: `@kernel` makes `out` optional and returns it, and factories make
functions that have no `def` in their module. Importing compiles nothing.
"""

import dataclasses
import inspect
import re
from typing import Any

import griffe

import rgeo
from rgeo._numerics.annotations import Array


def type_text(annotation: Any) -> str | None:
    if annotation is inspect.Parameter.empty:
        return None
    text = inspect.formatannotation(annotation).replace(inspect.formatannotation(Array), "Array")
    return re.sub(r"\b(\w+\.)+", "", text)  # most types live in private modules


def default_text(default: Any) -> str | None:
    if default is inspect.Parameter.empty:
        return None
    if inspect.isclass(default):
        return f"{default.__module__}.{default.__name__}"
    return repr(default)


def described(name: str, function: Any) -> griffe.Function:
    signature = inspect.signature(function)
    parameters = (
        griffe.Parameter(
            parameter.name,
            annotation=type_text(parameter.annotation),
            kind=griffe.ParameterKind[parameter.kind.name.lower()],
            default=default_text(parameter.default),
        )
        for parameter in signature.parameters.values()
    )
    result = griffe.Function(
        name,
        parameters=griffe.Parameters(*parameters),
        returns=type_text(signature.return_annotation),
    )
    if function.__doc__:
        result.docstring = griffe.Docstring(function.__doc__, parent=result)
    return result


def condense(entry: griffe.Class, cls: type) -> None:
    """Shows a record's fields as one signature, and a status beside its message."""
    is_record = issubclass(cls, tuple) or dataclasses.is_dataclass(cls)
    for name in list(entry.members):
        is_special = name.startswith("__") and name != "__init__"
        if is_special or (is_record and name in cls.__annotations__):
            entry.del_member(name)
    if is_record:
        entry.set_member("__init__", described("__init__", cls))
        entry["__init__"].docstring = entry["__init__"].returns = None
    if cls is rgeo.Status:
        for status in cls:
            entry[status.name].docstring = griffe.Docstring(status.message)


def refresh(page: griffe.Module, module: Any) -> None:
    # Griffe lists members by line, so these lines put the constructor before its kernels.
    for line, name in enumerate(sorted(module.__all__, key=lambda name: name != "manifold"), 1):
        member = getattr(module, name)
        if inspect.ismodule(member):
            refresh(page[name], member)
        elif inspect.isclass(member):
            condense(page[name].final_target if page[name].is_alias else page[name], member)
        else:
            page.set_member(name, described(name, member))
            page[name].lineno = page[name].endlineno = line


class LiveObjects(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        refresh(pkg, rgeo)
