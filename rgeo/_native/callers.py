"""What rgeo adds while Numba lowers a function that uses it. Any other is left as it is."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from numba import types
from numba.core import ir, lowering
from numba.core.unsafe.eh import exception_match

from rgeo._native import exceptions, prange_errors, unwinding
from rgeo._native.bridge import emit_python_call
from rgeo._native.cache import Build

_numba_pre_lower, _numba_post_lower = lowering.Lower.pre_lower, lowering.Lower.post_lower


class OwnLower(lowering.Lower):
    """The base of what lowers rgeo's own functions."""


def _is_owned(kind: types.Type) -> bool:
    """Whether it is that of a run, a problem or a manifold."""
    return getattr(kind, "is_owned", False)


def _leads_to_rgeo(kind: types.Type) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_leads_to_rgeo, kind))
    if not isinstance(kind, types.Dispatcher):
        return _is_owned(kind)
    libraries = [compiled.library for compiled in list(kind.dispatcher.overloads.values())]
    return any(isinstance(step, Build) for library in libraries for step in library._reload_init)


def _uses_rgeo(lower: Any, names: Iterable[str]) -> bool:
    return any(_leads_to_rgeo(lower.fndesc.typemap.get(name)) for name in names)


def _variables_in(loop: Any) -> set[str]:
    statements = (statement for block in loop.loop_body.values() for statement in block.body)
    return {variable.name for statement in statements for variable in statement.list_vars()}


def _catches_exception(lower: Any, statement: Any) -> bool:
    """Whether it opens an `except Exception`, which in Numba would catch Ctrl-C too."""
    call = statement.value if isinstance(statement, ir.Assign) else None
    if call is None or not isinstance(call, ir.Expr) or call.op != "call":
        return False
    return getattr(lower.typeof(call.func.name), "typing_key", None) is exception_match


def _lower_statement(lower: Any, lower_plainly: Callable[[Any], None], statement: Any) -> None:
    is_del = isinstance(statement, ir.Del)
    if hasattr(statement, "loop_nests") and _uses_rgeo(lower, _variables_in(statement)):
        prange_errors.lower_loop(lower, statement, lower_plainly)
    elif not (is_del and statement.value in getattr(lower, "lasting", ())):
        lower_plainly(statement)
    if _catches_exception(lower, statement):
        # It must leave the function, for the handler's own handler is a dead end in Numba.
        builder, handler = lower.builder, getattr(lower.builder, "_in_try_block", False)
        builder._in_try_block = False
        emit_python_call(lower.context, builder, exceptions.pass_on_interrupt)
        builder._in_try_block = handler


def _pre_lower(lower: Any) -> None:
    _numba_pre_lower(lower)
    is_own, kinds = isinstance(lower, OwnLower), lower.fndesc.typemap
    if is_own or any(map(_is_owned, kinds.values())):
        unwinding.prepare(lower, keeps_records=not is_own)
    if not is_own and _uses_rgeo(lower, kinds):
        lower.lower_inst = functools.partial(_lower_statement, lower, lower.lower_inst)
    if prange_errors.is_body(lower):
        prange_errors.open_body(lower)


def _post_lower(lower: Any) -> None:
    _numba_post_lower(lower)
    if hasattr(lower, "counted"):
        unwinding.release_at_exits(lower)
    if prange_errors.is_body(lower):
        prange_errors.close_body(lower)


lowering.Lower.pre_lower, lowering.Lower.post_lower = _pre_lower, _post_lower
