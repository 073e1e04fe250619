"""Measurements of the cost's noise and the variables' units, and the preconditioner from them.
May import: _objective, _run, _bundle, _numerics, _native.
"""
