"""The decorators that compile rgeo.

`public`   an ordinary cached `@njit` function.
`helper`   a small function for compiled callers only, inlined into them.
`linked`   a large function for compiled callers only. They reach it by pointer, so it is neither
           optimised again in each of them nor compiled at all before its first call.
`generic`  a function that is given argument types and returns the implementation for them.
"""

import contextlib
import ctypes
import functools
import importlib
import inspect
import time
import typing
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numba import _dispatcher, config, typeof, types
from numba.core import cgutils, compiler, errors, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.extending import intrinsic

from rgeo._native.bridge import emit_adopt, emit_lazy_code, emit_relay, exception_address
from rgeo._native.cache import PackageCache, build_of, depend
from rgeo._native.calls import emit_call, emit_checked_call, function_at
from rgeo._native.collector import collector_paused, detached
from rgeo._native.libraries import ForInlining, ForSplicing, Pipeline
from rgeo._native.masks import masks_ignored
from rgeo._native.mistakes import explained, generator, verdict
from rgeo._native.shortcuts import Short

Function = Callable[..., Any]
Link = tuple[str, str, Any]  # a linked function's module, name and signature

_SCALARS: dict[Any, types.Type] = {
    None: types.none,
    bool: types.boolean,
    int: types.intp,
    float: types.float64,
    complex: types.complex128,
    str: types.unicode_type,
}
_c_function_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
    ("PyCFunction_GetFunction", ctypes.pythonapi)
)
_linking_seconds = 0.0
_linked: dict[tuple[str, str], Any] = {}
_unlinked: set[Link] = set()


def numba_type(annotation: Any) -> types.Type:
    """The type that a scalar's, an `Annotated` array's or a struct's annotation stands for."""
    if typing.get_origin(annotation) is typing.Annotated:
        return annotation.__metadata__[0]
    return _SCALARS.get(annotation) or annotation.numba_type


def _plain(kind: types.Type) -> types.Type:
    """Numba would compile once more for each constant passed, and for each set of keywords."""
    return typeof(kind.value) if isinstance(kind, types.Omitted) else types.unliteral(kind)


class Dispatcher(CPUDispatcher):
    def __init__(self, function: Function, options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=Pipeline)
        build_of(function.__module__)  # now, before its source can change
        self._cache = PackageCache(function, by_pointer=options["no_cpython_wrapper"])
        # Pass defaults as ordinary values. As "omitted" types they cost 100 us a call.
        names, defaults = tuple(self._compiler.pysig.parameters), function.__defaults__
        _dispatcher.Dispatcher.__init__(
            self,
            self._tm.get_pointer(),
            len(names),
            True,
            names,
            defaults or (),
            False,
            False,
            False,
        )

    def typeof_pyval(self, val: Any) -> types.Type:
        if type(val) is str:  # the general way takes microseconds
            return types.unicode_type
        val = np.dtype(val).type if val is float or val is complex else val
        return super().typeof_pyval(masks_ignored(val))  # `wrappers` looks at them

    def _compile_for_args(self, *args: Any) -> Any:
        """What to run for a call from Python whose types are new. No other call passes here."""
        parameters = self._compiler.pysig.parameters
        given = dict(zip(parameters, args, strict=True))
        is_seed = "rng" in given and not isinstance(given["rng"], np.random.Generator)
        if is_seed and given["rng"] is not parameters["rng"].default:
            given["rng"] = generator(given["rng"])
            return lambda *_: self(*given.values())
        try:
            return super()._compile_for_args(*args)
        except (errors.NumbaError, AttributeError, TypeError) as error:
            message = explained(self.py_func, masks_ignored(given), error)
            if message is None or config.FULL_TRACEBACKS:
                raise
        raise TypeError(message)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        folded = self._compiler.fold_argument_types(args, kws)[1]
        return super().get_call_template(self.widened(map(_plain, folded)), {})

    def widened(self, kinds: Any) -> tuple[types.Type, ...]:
        """The types to compile for, in place of those given."""
        return tuple(kinds)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, collector_paused():
            entry_point, error = detached(super().compile, sig)
        if error is not None:
            raise error
        return entry_point

    def __reduce__(self) -> str:
        return self.__qualname__

    def _reduce_states(self) -> dict[str, str]:
        """Dask hashes this, to name a task."""
        return {"module": self.__module__, "name": self.__qualname__}


def flags_for(*, wrapped: bool, lean: bool = False, sums: bool = False, **more: Any) -> Any:
    """`lean` drops reference counting, and with it the right to allocate or to return an array.
    `sums` lets the compiler reorder sums, so that they vectorise."""
    return {
        "nopython": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"} if sums else False,
        "_nrt": not lean,
        "nogil": wrapped,
        "no_cpython_wrapper": not wrapped,
        "no_cfunc_wrapper": not wrapped,
        **more,
    }


def with_options(decorate: Function) -> Function:
    @functools.wraps(decorate)
    def decorator(function: Function | None = None, /, **options: Any) -> Any:
        return decorate(function, **options) if function else functools.partial(decorate, **options)

    return decorator


def belonging_to(module: str, name: str | None = None) -> Callable[[Function], Function]:
    """Gives a factory's inner function to the module that called the factory. The cache, pickles
    and links know a `public` or `linked` function by its module and name alone."""

    def decorate(function: Function) -> Function:
        function.__module__ = module
        function.__name__ = function.__qualname__ = name or function.__name__
        return function

    return decorate


@with_options
def public(function: Function, **options: Any) -> Any:
    return Dispatcher(function, flags_for(wrapped=True, **options))


def _callable_when_compiled(function: Function, plan: Function) -> Any:
    """An intrinsic with the function's parameters. `plan(types)` gives a signature and `emit`."""
    declared = inspect.signature(function)
    build_of(function.__module__)  # now, before its source can change

    def typer(typing_context: Any, *args: types.Type, **kws: types.Type) -> Any:
        given = declared.bind(*args, **kws).arguments
        kinds = (given.get(n, types.Omitted(p.default)) for n, p in declared.parameters.items())
        return plan(tuple(map(_plain, kinds)))

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_ONLY)
    typer.__signature__ = declared.replace(parameters=[first, *declared.parameters.values()])  # type: ignore[attr-defined]
    typer.__name__, typer.__doc__ = function.__name__, function.__doc__
    return intrinsic(typer)


def _inlined(
    function: Function,
    kinds: tuple[types.Type, ...],
    options: dict[str, Any],
    spliced: bool = False,
) -> Any:
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = True
    typing_context, target = cpu_target.typing_context, cpu_target.target_context
    library = (ForSplicing if spliced else ForInlining)(target.codegen(), function.__qualname__)
    depend(library, build_of(function.__module__))
    with global_compiler_lock:
        compiled = compiler.compile_extra(
            typing_context, target, function, kinds, None, flags, {}, library, Short
        )

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.add_linking_libs([library])
        if isinstance(compiled.signature.return_type, types.Optional):
            return context.call_internal(builder, compiled.fndesc, compiled.signature, values)
        callee = context.declare_function(builder.module, compiled.fndesc)
        return emit_checked_call(context, builder, callee, compiled.signature, values)

    return compiled.signature, emit


@with_options
def helper(function: Function, spliced: bool = False, **options: Any) -> Any:
    """`spliced` inlines it whatever its size. Unlike `forceinline`, callees do not inherit that."""
    flags = flags_for(wrapped=False, **options)
    plan = functools.cache(lambda kinds: _inlined(function, kinds, flags, spliced))
    return _callable_when_compiled(function, plan)


@with_options
def generic(choose: Function, **options: Any) -> Any:
    flags = flags_for(wrapped=False, **options)
    plan = functools.cache(lambda kinds: _inlined(choose(*kinds), kinds, flags))
    return _callable_when_compiled(choose, plan)


def compile_for(function: Any, arguments: Sequence[types.Type], keywords: Any = ()) -> Any:
    """The compilation result that a jitted caller with these argument types would reach."""
    with global_compiler_lock:
        context = function.typingctx
        context.refresh()
        caller = types.Dispatcher(function)
        signature = caller.get_call_type(context, tuple(arguments), dict(keywords))
    if signature is None:
        raise TypeError("none of its declared signatures accepts them")
    return function.overloads[signature.args]


def with_pointer(
    caller: Any, callee: Any, callee_values: Sequence[Any], values: Sequence[Any]
) -> Function:
    """`caller(callee, ...)`, compiled for arguments like `values`. It gets the callee as a pointer,
    compiled for arguments like `callee_values`, and so can be cached."""
    signature = compile_for(callee, [typeof(value) for value in callee_values]).signature
    pointer = types.FunctionType(signature.return_type(*signature.args))
    return functools.partial(caller.compile((pointer, *map(typeof, values))), callee)


def entry_address(compiled: Any) -> int:
    """Code is found by name, so hold the compiler's lock and see `owns_its_name` first."""
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def owns_its_name(compiled: Any) -> bool:
    """False if a namesake was loaded later, such as a closure that another process cached. Then the
    name of its wrapper no longer leads to the code that Python calls."""
    wrapper = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cpython_wrapper_name)
    return not wrapper or wrapper == _c_function_of(compiled.entry_point)


@contextlib.contextmanager
def linking() -> Iterator[None]:
    """Marks compilation in the middle of a run, which no time limit should count."""
    global _linking_seconds
    start = time.perf_counter()
    with collector_paused():
        yield
    _linking_seconds += time.perf_counter() - start


def linking_microseconds() -> int:
    return int(1e6 * _linking_seconds)


def link(module: str, name: str, signature: Any) -> int:
    with linking(), global_compiler_lock:
        importlib.import_module(module)
        dispatcher = _linked[module, name].dispatcher()
        try:
            dispatcher.compile(signature)
        except errors.TypingError as error:
            if config.FULL_TRACEBACKS:
                raise
            raise TypeError(verdict(error) or f"rgeo cannot take {signature.args} here") from None
        return entry_address(dispatcher.overloads[signature.args])


def annotated(module: str, name: str) -> Link:
    """A linked function, for the types in its annotations."""
    importlib.import_module(module)
    annotations = _linked[module, name].dispatcher().py_func.__annotations__
    *kinds, result = map(numba_type, annotations.values())
    return module, name, result(*kinds)


def linked_in(module: str) -> list[Link]:
    """All the linked functions of an imported module, each as `annotated`."""
    return [annotated(*key) for key in _linked if key[0] == module]


def is_cached(wanted: Link) -> bool:
    dispatcher = _linked[wanted[:2]].dispatcher()
    return bool(dispatcher._cache.holds(wanted[2], dispatcher.targetctx))


def take_unlinked() -> list[Link]:
    """The linked functions that code compiled since the last call can reach."""
    return [_unlinked.pop() for _ in range(len(_unlinked))]


def by_pointer(
    function: Function, dispatcher: Callable[[], Any], result: Function, on_error: Any = None
) -> Any:
    """What compiled code calls in the function's place, to reach `dispatcher()` by pointer.
    `result(*argument types)` is the type that it returns."""

    def emit_address(context: Any, builder: Any, signature: Any, lazy: Any = emit_lazy_code) -> Any:
        wanted = function.__module__, function.__name__, signature.return_type(*signature.args)
        _unlinked.add(wanted)
        return lazy(context, builder, functools.partial(link, *wanted))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = emit_address(context, builder, signature)
        if on_error is None:
            callee = function_at(context, builder, address, signature)
            return emit_checked_call(context, builder, callee, signature, values)
        status, answer = emit_call(context, builder, address, signature, values)
        with cgutils.if_unlikely(builder, status.is_error):
            emit_adopt(context, builder, exception_address(builder, status))
            handler = on_error.result(signature.args[0])(signature.args[0])
            callee = function_at(
                context, builder, on_error.emit_address(context, builder, handler), handler
            )
            ends = emit_checked_call(context, builder, callee, handler, values[:1])
            handled = ends if handler.return_type == types.boolean else cgutils.false_bit
            with builder.if_then(builder.not_(handled)):
                emit_relay(context, builder)
        return answer

    caller = _callable_when_compiled(function, lambda kinds: (result(*kinds)(*kinds), emit))
    caller.dispatcher, caller.emit_address, caller.result = dispatcher, emit_address, result
    _linked[function.__module__, function.__name__] = caller
    return caller


@with_options
def linked(function: Function, on_error: Any = None, result: Any = None, **options: Any) -> Any:
    """The return annotation gives the result's type, or else `result(*argument types)` does.
    `on_error`, another linked function, gets the first argument when an exception passes, to free
    raw memory. If it returns True the exception ends there."""
    flags, annotation = flags_for(wrapped=False, **options), function.__annotations__["return"]
    dispatcher = functools.cache(lambda: Dispatcher(function, flags))
    return by_pointer(function, dispatcher, result or (lambda *_: numba_type(annotation)), on_error)


def is_own(function: Any) -> bool:
    """Whether it is one of rgeo's dispatchers."""
    return isinstance(function, Dispatcher)


def on_compile(notice: Callable[[Any], None]) -> None:
    """Call `notice(dispatcher)` whenever any jitted function begins to compile."""

    class Listener(event.Listener):
        def on_start(self, occasion: Any) -> None:
            notice(occasion.data["dispatcher"])

        def on_end(self, occasion: Any) -> None:
            """Only the start is news."""

    event.register("numba:compile", Listener())
