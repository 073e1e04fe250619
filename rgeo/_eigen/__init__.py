"""The machinery of eigenspaces: Rayleigh-Ritz steps, the loop around them, preconditioners.
May import: _steps, _run, _operators, _bundle, _numerics, _native.
"""
