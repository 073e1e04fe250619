"""Under prange a solve that raises an exception ends with a status, and spoils no other item."""

from rgeo._native.bridge import forget_exception
from rgeo._native.interrupts import is_in_prange
from rgeo._native.jit import helper
from rgeo._native.threads import is_pool_thread


@helper(lean=True)
def becomes_status() -> bool:
    """Whether the exception that is passing has been dropped, and must be reported as ERROR."""
    return (is_in_prange() or is_pool_thread()) and forget_exception() != 0
