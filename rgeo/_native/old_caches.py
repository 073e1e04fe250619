"""Makes a user's Numba cache a miss, and not an error, where it names something that rgeo once had.

No compiled code depends on this module.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba.core.caching import IndexDataCacheFile


def _missing_as(empty: Callable[[], Any], load: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(load)
    def loader(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except (ImportError, AttributeError) as error:
            if "'rgeo." not in str(error):  # both quote the module
                raise
            return empty()

    return loader


def retire_old_entries() -> None:
    """An index names the types of a function's arguments, and an entry the modules of its code."""
    IndexDataCacheFile._load_index = _missing_as(dict, IndexDataCacheFile._load_index)
    IndexDataCacheFile._load_data = _missing_as(lambda: None, IndexDataCacheFile._load_data)
