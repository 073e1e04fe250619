"""The machinery of eigenspaces: Rayleigh-Ritz steps, the loop around them, preconditioners.
May import: _solver, _bundle, _numerics, _native.
"""
