"""Under prange Numba would drop an exception in silence, with the rest of that thread's items."""

from rgeo._native.adapter import Bundle
from rgeo._native.bridge import forget_exception
from rgeo._native.jit import helper
from rgeo._native.threads import is_pool_thread


@helper(lean=True)
def becomes_status(problem: Bundle) -> bool:
    """Whether the exception that is passing has been dropped, and must be reported as ERROR."""
    return (problem.in_prange != 0 or is_pool_thread()) and forget_exception() != 0
