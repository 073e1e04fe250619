"""Private modules that users' own Numba caches and pickles name, but which have since moved.

Numba gives up on a cache, with the error, if it cannot import a name in it. Only an OSError from
an entry counts as a miss. So a module that held a public thing is found in its new place, for an
index may name that thing in a signature. Any other raises OSError, which retires the entries that
hold its code.
"""

import importlib
import re
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_PLACES = {
    "rgeo._b_frames": "rgeo._geometry.generalized_frames",
    "rgeo._batch": "rgeo._door.worker_threads",
    "rgeo._frames": "rgeo._geometry.frames",
    "rgeo._operations": "rgeo._bundle.manifold_methods",
    "rgeo._problem": "rgeo._bundle.problem",
    "rgeo._result": "rgeo._bundle.result",
    "rgeo._sparse": "rgeo._numerics.sparse",
    "rgeo._steihaug": "rgeo._solver.subproblem",
    "rgeo._taylor": "rgeo._door.taylor_checks",
}


class _Forwarder:
    """A finder and loader that is asked last, and so only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        is_ours = re.fullmatch(r"rgeo\._[a-z_]+", name)
        return ModuleSpec(name, loader) if is_ours else None

    def create_module(self, spec: ModuleSpec) -> None:
        """The default will do."""

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ not in _NEW_PLACES:
            raise OSError(f"this release of rgeo has no module {module.__name__}")
        sys.modules[module.__name__] = importlib.import_module(_NEW_PLACES[module.__name__])


def forward_old_names() -> None:
    sys.meta_path.append(_Forwarder())
