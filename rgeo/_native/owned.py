"""Manifolds and problems as values in compiled code, and their constructors there.

Both are a counted reference to a struct. Their Numba type says nothing but what a point is.
"""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, errors, imputils
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    box,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    unbox,
)

from rgeo._native import handles
from rgeo._native.adapter import Bundle, Entry
from rgeo._native.bridge import WORD, emit_lazy_address, python_object
from rgeo._native.cache import build_of, depend
from rgeo._native.layouts import emit_view
from rgeo._native.memory import StructType, emit_address, emit_field
from rgeo._native.named_tables import emit_table
from rgeo._native.tables import table

_OWNER = types.MemInfoPointer(types.voidptr)


class OwnedType(types.Type):
    """The struct's first field is `owner`, the id of its Python object, and it has a `layout`.
    Where `point` is a kind of number, points stay flat, and it says only if any part is complex."""

    def __init__(self, struct: StructType, point: types.Type) -> None:
        self.struct, self.point = struct, point
        super().__init__(f"{struct.name}[{point}]")


@register_model(OwnedType)
class _OwnedModel(models.StructModel):
    def __init__(self, manager: Any, kind: OwnedType) -> None:
        super().__init__(manager, kind, [("meminfo", _OWNER), ("address", types.intp)])


owned_type = functools.cache(OwnedType)


def _emit_owned(
    context: Any, builder: Any, kind: OwnedType, address: Any, owner: Any = None
) -> Any:
    value = context.make_helper(builder, kind)
    value.address = address
    if owner is not None:
        value.meminfo = owner
    return value._getvalue()


def _emit_address(builder: Any, owned: Any) -> Any:
    return builder.extract_value(owned, 1)


class _MadeInCompiledCode:
    """A problem that a jitted function returned. Solvers take it; it has nothing else to offer."""

    def __init__(self, kind: OwnedType, owner: Any) -> None:
        self._numba_type_, self._owner, self._address = kind, owner, owner.data

    def __reduce__(self) -> Any:
        raise TypeError("a Problem made in a jitted function does not pickle; make it in Python")


def _emit_record(api: Any, thing: Any) -> Any:
    number = api.object_getattr_string(thing, "_address")
    data = api.long_as_voidptr(number)
    api.decref(number)
    return data


@unbox(OwnedType)
def _unbox(kind: OwnedType, thing: Any, c: Any) -> NativeValue:
    """For a problem whose derivatives are automatic, compiled code gets what `_derive` returns."""
    builder, api = c.builder, c.pyapi
    taken = cgutils.alloca_once_value(builder, thing)
    data = cgutils.alloca_once_value(builder, _emit_record(api, thing))
    api.incref(thing)
    if kind.struct == Bundle.numba_type:
        address = builder.ptrtoint(builder.load(data), WORD)
        flag = builder.load(emit_field(c.context, builder, kind.struct, address, "is_derivable"))
        with builder.if_then(cgutils.is_not_null(builder, flag)):
            derivation = api.call_method(thing, "_derive")
            with builder.if_then(cgutils.is_not_null(builder, derivation)):
                api.decref(thing)
                builder.store(derivation, taken)
                builder.store(_emit_record(api, derivation), data)
    owner = api.nrt_meminfo_new_from_pyobject(builder.load(data), builder.load(taken))
    api.decref(builder.load(taken))
    address = builder.ptrtoint(builder.load(data), WORD)
    return NativeValue(_emit_owned(c.context, builder, kind, address, owner))


@box(OwnedType)
def _box(kind: OwnedType, value: Any, c: Any) -> Any:
    builder, api = c.builder, c.pyapi
    field = emit_field(c.context, builder, kind.struct, _emit_address(builder, value), "owner")
    thing = cgutils.alloca_once_value(builder, builder.inttoptr(builder.load(field), api.pyobj))
    with builder.if_else(cgutils.is_null(builder, builder.load(thing))) as (wrap, known):
        with wrap:
            maker = api.unserialize(api.serialize_object(functools.partial(_wrap, kind)))
            owner = c.box(_OWNER, builder.extract_value(value, 0))
            builder.store(api.call_function_objargs(maker, [owner]), thing)
            api.decref(maker)
            api.decref(owner)
        with known:
            api.incref(builder.load(thing))
            c.context.nrt.decref(builder, kind, value)
    return builder.load(thing)


def _wrap(kind: OwnedType, owner: Any) -> _MadeInCompiledCode:
    return _MadeInCompiledCode(kind, owner)


_immortal: list[Any] = []


@imputils.lower_constant(OwnedType)
def _constant(context: Any, builder: Any, kind: OwnedType, thing: Any) -> Any:
    if getattr(thing, "_is_derivable", False):
        thing = thing._derive(is_lasting=True)
    _immortal.append(thing)
    address = context.add_dynamic_addr(builder, thing._address, info=kind.name)
    return _emit_owned(context, builder, kind, builder.ptrtoint(address, WORD))


@intrinsic
def record(typing_context: Any, owned: Any) -> Any:
    """The struct of a manifold or problem. It lasts only as long as they do."""
    if not isinstance(owned, OwnedType):
        raise errors.TypingError(f"expected a Manifold or a Problem, not {owned}")
    return owned.struct(owned), lambda c, builder, _, values: _emit_address(builder, values[0])


def _emit_layout(context: Any, builder: Any, kind: OwnedType, owned: Any) -> Any:
    struct = _emit_address(builder, owned)
    return builder.load(emit_field(context, builder, kind.struct, struct, "layout"))


@intrinsic
def flat_size(typing_context: Any, owned: Any) -> Any:
    """The length of a flat point of a manifold or problem."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = _emit_layout(context, builder, owned, values[0])
        return builder.load(builder.inttoptr(layout, WORD.as_pointer()))

    return types.intp(owned), emit


@intrinsic
def as_point(typing_context: Any, owned: Any, flat: Any) -> Any:
    """A flat vector viewed as a point of a manifold or problem."""
    if isinstance(owned.point, types.Number):
        return flat(owned, flat), lambda c, b, _, v: imputils.impl_ret_borrowed(c, b, flat, v[1])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = _emit_layout(context, builder, owned, values[0])
        address = emit_address(context, builder, flat, values[1])
        owner = context.make_array(flat)(context, builder, values[1]).meminfo
        view = emit_view(context, builder, owned.point, layout, address, WORD(0), owner)
        return imputils.impl_ret_borrowed(context, builder, owned.point, view)

    return owned.point(owned, flat), emit


@intrinsic
def with_args(typing_context: Any, problem: Any, args: Any, item: Any) -> Any:
    """An item of a batch: a compiled problem with other arguments, which must be of just the types
    that it was made with. It borrows the rest from the original."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        owner, bundle, held = handles.emit_hold(context, builder, args, values[1])
        original = _emit_address(builder, values[0])
        for name in ("codes", "layout", "count", "space", "derivation"):
            field = builder.load(emit_field(context, builder, problem.struct, original, name))
            builder.store(field, emit_field(context, builder, problem.struct, bundle, name))
        builder.store(held, emit_field(context, builder, problem.struct, bundle, "args"))
        builder.store(values[2], emit_field(context, builder, problem.struct, bundle, "item"))
        return _emit_owned(context, builder, problem, bundle, owner)

    return problem(problem, args, types.intp), emit


def _compiled_twin(function: Any, plan: Callable[[dict[str, types.Type]], Any]) -> None:
    """Let compiled code call a Python constructor. `plan(argument types by name)` gives the
    result's type and `emit(context, builder, values by name)`."""
    declared = inspect.signature(function)
    parameters = [p.replace(kind=p.POSITIONAL_OR_KEYWORD) for p in declared.parameters.values()]
    names, build = [p.name for p in parameters], build_of(function.__module__)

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
        struct = _emit_address(builder, value)
        return [builder.load(emit_field(context, builder, kind.struct, struct, "owner"))]
    if isinstance(kind, types.Integer):
        return [context.cast(builder, value, kind, types.intp)]
    return []


@functools.cache
def _build_manifold(function: Any, kinds: tuple[Any, ...], *words: int) -> int:
    """The address of [the manifold's struct, the words that it was made from], for ever."""
    queue = iter(words)

    def read(kind: types.Type) -> Any:
        return python_object(next(queue)) if isinstance(kind, OwnedType) else next(queue)

    arguments = {name: _fill(name, kind, read) for name, kind in kinds}
    manifold = function(**arguments)
    memo = np.array([manifold._address, *words], np.intp)
    _immortal.append((arguments, manifold, memo))
    return memo.ctypes.data


def manifold_twin(function: Any, example: Callable[[types.Type], Any]) -> None:
    """Let compiled code call a manifold's constructor. Python runs it, once for each set of sizes.
    `example(point type)` is any manifold with such points."""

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

            target = functools.partial(_build_manifold, function, tuple(given.items()))
            memo = emit_lazy_address(context, builder, target, words, same_words)
            return _emit_owned(context, builder, result, word(memo, 0))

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
            both = types.Tuple([plain, space])
            pair = [context.make_tuple(builder, plain, cast), values["manifold"]]
            owner, bundle, held = handles.emit_hold(
                context, builder, both, context.make_tuple(builder, both, pair)
            )
            struct = _emit_address(builder, values["manifold"])
            fields = {
                "codes": emit_table(context, builder, describe, functions, space.point, plain),
                "layout": _emit_layout(context, builder, space, values["manifold"]),
                "args": held,
                "count": WORD(1),
                "space": struct,
                "in_prange": WORD(int("numba_parfor_gufunc" in builder.function.name)),
            }
            for name, value in fields.items():
                builder.store(value, emit_field(context, builder, result.struct, bundle, name))
            return _emit_owned(context, builder, result, bundle, owner)

        return result, emit

    _compiled_twin(function, plan)
