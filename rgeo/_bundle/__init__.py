"""Functions as handles: Manifold, Problem, operators, Result, and the values that they pass.
May import: _autodiff, _tracing, _tape, _numerics, _native.
"""
