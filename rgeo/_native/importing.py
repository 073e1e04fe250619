"""Working on other threads while a module is still being imported.

Numba imports the module of whatever it compiles or unpickles. If that module's own top-level code
is waiting for the thread that does so, each would wait for the other for ever.

No compiled code depends on this module.
"""

import sys
import traceback
from collections.abc import Iterable
from types import FrameType

# These never wait for rgeo's threads, and the compiler needs them whole.
_LIBRARIES = {*sys.stdlib_module_names, "llvmlite", "numba", "numpy", "rgeo", "scipy"}


def share_unfinished_imports(stacks: Iterable[FrameType]) -> None:
    """Let all threads see the modules that these stacks are importing, as their own threads do."""
    for stack in stacks:
        for frame, _ in traceback.walk_stack(stack):
            spec = frame.f_code.co_name == "<module>" and frame.f_globals.get("__spec__")
            if spec and spec.name.partition(".")[0] not in _LIBRARIES:
                spec._initializing = False
