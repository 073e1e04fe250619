"""Methods and attributes of owned structs in compiled code. Each is a public function, called
directly: Numba's overloads would compile a wrapper around it in every process."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.typing import templates
from numba.extending import infer_getattr, lower_getattr_generic, register_model

from rgeo._native.owned import OwnedType

# By struct and name: what gives the function, and whether it is a method.
_MEMBERS: dict[tuple[types.Type, str], tuple[Callable[[], Any], bool]] = {}


def add_member(struct: Any, name: str, function: Callable[[], Any], is_method: bool) -> None:
    """`function()` takes the struct's reference first. It is not asked for before it is needed."""
    _MEMBERS[struct.numba_type, name] = function, is_method


class _Method(types.BoundFunction):
    def get_impl_key(self, signature: Any) -> Any:
        return self.typing_key.get_impl_key(signature.as_function())


register_model(_Method)(lambda manager, kind: manager[kind.this])


class _Call(templates.AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        signature = self.key.get_call_type(self.context, (self.this, *args), kws)
        return signature and signature.as_method()


@infer_getattr
class _Members(templates.AttributeTemplate):
    key = OwnedType

    def generic_resolve(self, kind: OwnedType, name: str) -> types.Type | None:
        if (kind.struct, name) not in _MEMBERS:
            return None
        function, is_method = _MEMBERS[kind.struct, name]
        callee = types.Dispatcher(function())
        if is_method:
            return _Method(type(name, (_Call,), {"key": callee}), kind)
        return callee.get_call_type(self.context, (kind,), {}).return_type


@lower_getattr_generic(OwnedType)
def _get_attribute(context: Any, builder: Any, kind: OwnedType, value: Any, name: str) -> Any:
    callee = types.Dispatcher(_MEMBERS[kind.struct, name][0]())
    signature = callee.get_call_type(context.typing_context, (kind,), {})
    return context.get_function(callee, signature)(builder, [value])
