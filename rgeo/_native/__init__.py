"""All that touches the internals of Numba or LLVM: decorators, the cache, handles, raw memory.
May import: nothing.
"""
