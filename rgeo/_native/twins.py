"""The constructors of manifolds and problems, as compiled code calls them."""

import ctypes
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, errors
from numba.core.typing import templates
from numba.extending import lower_builtin

from rgeo._native import handles
from rgeo._native.adapter import Bundle, Entry
from rgeo._native.bridge import WORD, emit_lazy_address, emit_python_call, python_object
from rgeo._native.cache import build_of, depend
from rgeo._native.layouts import leaves
from rgeo._native.memory import emit_field
from rgeo._native.named_tables import emit_table
from rgeo._native.owned import (
    OwnedType,
    emit_layout,
    emit_owned,
    emit_struct,
    emit_taken_over,
    immortal,
    owned_type,
)
from rgeo._native.records import OWNER, emit_kept
from rgeo._native.sources import home
from rgeo._native.tables import table


def _compiled_twin(function: Any, plan: Callable[[dict[str, types.Type]], Any]) -> None:
    """Let compiled code call a Python constructor. `plan(argument types by name)` gives the
    result's type and `emit(context, builder, values by name)`."""
    declared = inspect.signature(function)
    parameters = [p.replace(kind=p.POSITIONAL_OR_KEYWORD) for p in declared.parameters.values()]
    names, build = [p.name for p in parameters], build_of(home(function))

    class Template(templates.AbstractTemplate):
        key, prefer_literal = function, True

        def generic(self, args: Any, kws: Any) -> Any:
            try:
                given = declared.bind(*args, **kws).arguments
                kinds = {p.name: given.get(p.name) for p in parameters}
                for p in parameters:
                    if kinds[p.name] is None:
                        kinds[p.name] = types.Omitted(p.default)
                signature = plan(kinds)[0](*kinds.values())
            except (TypeError, ValueError) as error:
                raise errors.TypingError(str(error)) from error
            return signature.replace(pysig=inspect.Signature(parameters))

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        depend(context.active_code_library, build)
        emit = plan(dict(zip(names, signature.args, strict=True)))[1]
        return emit(context, builder, dict(zip(names, values, strict=True)))

    if isinstance(function, type):
        templates.infer_global(function, types.Function(Template))
    else:  # known at once, even if its module is imported while a caller is being compiled
        function._numba_type_ = types.Function(Template)


def _static(name: str, kind: types.Type) -> Any:
    """The value of an argument that is known at compile time."""
    if isinstance(kind, types.Omitted):
        return kind.value
    if isinstance(kind, types.NoneType):
        return None
    if isinstance(kind, types.Literal):
        return kind.literal_value
    if isinstance(kind, types.NumberClass | types.DType):
        return np.dtype(kind.dtype.name)
    if isinstance(kind, types.Dispatcher):
        return kind.dispatcher
    raise TypeError(
        f"in a jitted function, {name} must be a constant, not a variable of type {kind}; "
        "build the object in Python and pass it in"
    )


def _fill(name: str, kind: types.Type, read: Callable[[types.Type], Any]) -> Any:
    """An argument's value, with `read` supplying the integers and manifolds in it."""
    if isinstance(kind, types.BaseTuple):
        return tuple(_fill(name, item, read) for item in kind)
    return read(kind) if isinstance(kind, types.Integer | OwnedType) else _static(name, kind)


def _emit_words(context: Any, builder: Any, kind: types.Type, value: Any) -> list[Any]:
    if isinstance(kind, types.BaseTuple):
        items = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return [word for item in items for word in _emit_words(context, builder, *item)]
    if isinstance(kind, OwnedType):
        struct = emit_struct(builder, value)
        return [builder.load(emit_field(context, builder, kind.struct, struct, "owner"))]
    if isinstance(kind, types.Integer):
        return [context.cast(builder, value, kind, types.intp)]
    return []


def _holds_manifold(kind: types.Type) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return any(map(_holds_manifold, kind)) if is_tuple else isinstance(kind, OwnedType)


def _arguments(kinds: tuple[Any, ...], words: tuple[int, ...]) -> dict[str, Any]:
    queue = iter(words)

    def read(kind: types.Type) -> Any:
        return python_object(next(queue)) if isinstance(kind, OwnedType) else next(queue)

    return {name: _fill(name, kind, read) for name, kind in kinds}


@functools.cache
def _lasting_memo(function: Any, kinds: tuple[Any, ...], words: tuple[int, ...]) -> int:
    arguments = _arguments(kinds, words)
    manifold = function(**arguments)
    memo = np.array([manifold._address, *words], np.intp)
    immortal.append((arguments, manifold, memo))
    return memo.ctypes.data


_blank_memo = functools.cache(lambda count: np.zeros(1 + count, np.intp))


def _memo(is_plain: Any, function: Any, kinds: tuple[Any, ...], *words: int) -> int:
    """The address of [the manifold's struct, the words that it was made from], for ever. They are
    all 0 if a factor holds a user's data, which must not linger."""
    values = leaves(tuple(_arguments(kinds, words).values()))
    if all(is_plain(value) for value in values if hasattr(value, "_address")):
        return _lasting_memo(function, kinds, words)
    return _blank_memo(len(words)).ctypes.data


def _new_reference(function: Any, kinds: tuple[Any, ...], *words: int) -> int:
    manifold = function(**_arguments(kinds, words))
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(manifold))
    return id(manifold)


def manifold_twin(
    function: Any, example: Callable[[types.Type], Any], is_plain: Callable[[Any], bool]
) -> None:
    """Let compiled code call a manifold's constructor. Python runs it, once for each set of sizes
    and plain factors. `example(point type)` is any manifold with such points."""

    def plan(kinds: dict[str, types.Type]) -> Any:
        def read(kind: types.Type) -> Any:
            return example(kind.point) if isinstance(kind, OwnedType) else 2

        given = {n: kind for n, kind in kinds.items() if not isinstance(kind, types.Omitted)}
        result = function(**{n: _fill(n, kind, read) for n, kind in given.items()})._numba_type_

        def emit(context: Any, builder: Any, values: dict[str, Any]) -> Any:
            parts = (_emit_words(context, builder, kind, values[n]) for n, kind in given.items())
            words = list(itertools.chain(*parts))

            def word(memo: Any, index: int) -> Any:
                start = builder.inttoptr(memo, WORD.as_pointer())
                return builder.load(builder.gep(start, [WORD(index)]))

            def same_words(memo: Any) -> Any:
                tests = (
                    builder.icmp_signed("==", word(memo, i), w) for i, w in enumerate(words, 1)
                )
                return functools.reduce(builder.and_, tests, cgutils.true_bit)

            call = function, tuple(given.items())
            target = functools.partial(_memo, is_plain, *call)
            struct = word(emit_lazy_address(context, builder, target, words, same_words), 0)
            made = cgutils.alloca_once_value(builder, emit_owned(context, builder, result, struct))
            if any(map(_holds_manifold, given.values())):
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, struct)):
                    target = functools.partial(_new_reference, *call)
                    thing = emit_python_call(context, builder, target, words)
                    builder.store(emit_taken_over(context, builder, result, thing), made)
            return builder.load(made)

        return result, emit

    _compiled_twin(function, plan)


def problem_twin(
    function: Any, describe: Callable[[dict[str, Any], int], tuple[Entry | None, ...]]
) -> None:
    """Let compiled code call a constructor of a `manifold`, `args` and otherwise functions.
    `describe(functions by name, number of args)` gives the entries of its table."""

    def plan(kinds: dict[str, types.Type]) -> Any:
        space, args = kinds["manifold"], kinds["args"]
        if not isinstance(space, OwnedType):
            raise TypeError(f"manifold must be a Manifold, not {space}")
        omitted = isinstance(args, types.Omitted)
        if not (omitted or isinstance(args, types.BaseTuple)):
            raise TypeError(f"args must be a tuple, not {args}")
        plain = types.BaseTuple.from_types([] if omitted else [types.unliteral(t) for t in args])
        if not isinstance(kinds.get("autodiff", types.none), types.Omitted | types.NoneType):
            raise TypeError("a problem with autodiff must be made in Python; pass it in")
        roles = {n: _static(n, t) for n, t in kinds.items() if n not in ("manifold", "args")}
        functions = {name: f for name, f in roles.items() if f is not None}
        table(describe(functions, len(plain)), space.point, plain, False).compile_all()
        result = owned_type(Bundle.numba_type, space.point)

        def emit(context: Any, builder: Any, values: dict[str, Any]) -> Any:
            items = [] if omitted else cgutils.unpack_tuple(builder, values["args"], len(args))
            cast = [context.cast(builder, v, args[i], plain[i]) for i, v in enumerate(items)]
            owners: list[Any] = []
            data = context.make_tuple(builder, plain, cast)
            parts = [emit_kept(context, builder, plain, data, owners), values["manifold"], *owners]
            whole = types.Tuple([plain, space, *[OWNER] * len(owners)])
            owner, bundle, held = handles.emit_hold(
                context, builder, whole, context.make_tuple(builder, whole, parts)
            )
            for reference in owners:
                context.nrt.decref(builder, OWNER, reference)
            struct = emit_struct(builder, values["manifold"])
            fields = {
                "codes": emit_table(context, builder, describe, functions, space.point, plain),
                "layout": emit_layout(context, builder, space, values["manifold"]),
                "args": held,
                "count": WORD(1),
                "space": struct,
            }
            for name, value in fields.items():
                builder.store(value, emit_field(context, builder, result.struct, bundle, name))
            return emit_owned(context, builder, result, bundle, owner)

        return result, emit

    _compiled_twin(function, plan)
