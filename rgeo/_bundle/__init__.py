"""Functions as handles: Manifold, Result, the arena, and the values that handles pass.
May import: _numerics, _native.
"""
