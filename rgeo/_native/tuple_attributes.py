"""An attribute of some named tuples. Numba's `overload_attribute` would serve every named tuple,
and so put rgeo's code into functions that know nothing of it."""

from typing import Any

from numba import types
from numba.core.typing import templates
from numba.cpython.tupleobj import namedtuple_getattr
from numba.extending import infer_getattr, lower_getattr


def add_tuple_attribute(classes: tuple[type, ...], name: str, function: Any) -> None:
    """The compiled `function(tuple)` gives it."""

    def call(context: Any, kind: types.NamedTuple) -> tuple[Any, Any]:
        callee = context.resolve_value_type(function)
        return callee, callee.get_call_type(context, (kind,), {})

    @infer_getattr
    class Template(templates.AttributeTemplate):
        key = types.NamedTuple

        def generic_resolve(self, kind: types.NamedTuple, attribute: str) -> types.Type | None:
            is_ours = attribute == name and kind.instance_class in classes
            return call(self.context, kind)[1].return_type if is_ours else None

    @lower_getattr(types.NamedTuple, name)
    def lower(context: Any, builder: Any, kind: types.NamedTuple, value: Any) -> Any:
        if kind.instance_class not in classes:
            return namedtuple_getattr(context, builder, kind, value, name)
        return context.get_function(*call(context.typing_context, kind))(builder, [value])
