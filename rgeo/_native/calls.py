"""Calls between compiled functions, in as few instructions as will do."""

from typing import Any

from numba import types
from numba.core import cgutils


class Exit:
    """The one way out of a function for the errors of all its callees. Numba writes twenty
    instructions around each call, for the sake of `try` and of optional results."""

    def __init__(self) -> None:
        self.code: Any = None
        self.results: dict[Any, Any] = {}

    def call(self, builder: Any, callee: Any, values: list[Any]) -> Any:
        """Returns where the result is, until the next call."""
        place = callee.function_type.args[0].pointee
        if place not in self.results:
            self.results[place] = cgutils.alloca_once(builder, place)
        code = builder.call(callee, [self.results[place], builder.function.args[1], *values])
        if self.code is None:
            with builder.goto_block(builder.append_basic_block("failed")):
                self.code = builder.phi(code.type)
                builder.ret(self.code)
        self.code.add_incoming(code, builder.block)
        onward = builder.append_basic_block("returned")
        failed = builder.icmp_signed("!=", code, code.type(0))
        builder.cbranch(failed, self.code.parent, onward).set_weights([1, 99])
        builder.position_at_end(onward)
        return self.results[place]


def function_at(context: Any, builder: Any, address: Any, signature: Any) -> Any:
    prototype = context.call_conv.get_function_type(signature.return_type, signature.args)
    return builder.inttoptr(address, prototype.as_pointer())


def emit_call(context: Any, builder: Any, address: Any, signature: Any, values: Any) -> Any:
    """Call the compiled function at `address`. Returns Numba's status and the result."""
    callee, result = function_at(context, builder, address, signature), signature.return_type
    return context.call_conv.call_function(builder, callee, result, signature.args, values)


def emit_propagate(context: Any, builder: Any, status: Any) -> None:
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)


def emit_checked_call(context: Any, builder: Any, callee: Any, signature: Any, values: Any) -> Any:
    """Call a function whose result is not optional, and pass on its exception."""
    result, way_out = signature.return_type, getattr(builder, "way_out", None)
    if way_out is None:
        convention = context.call_conv
        status, answer = convention.call_function(builder, callee, result, signature.args, values)
        emit_propagate(context, builder, status)
        return answer
    packed = context.get_arg_packer(signature.args).as_arguments(builder, values)
    place = way_out.call(builder, callee, list(packed))
    if result == types.none:
        return context.get_dummy_value()
    return context.get_returned_value(builder, result, builder.load(place))
