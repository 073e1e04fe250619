"""The structure of a residual as the user states it: terms, or a pattern of nonzeros.
May import: _bundle, _numerics, _native.
"""
