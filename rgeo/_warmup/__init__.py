"""Fills the cache: on idle cores during a first solve, or wholly ahead of time.
May import: _api, solvers, manifolds, _problem, _solver, _derivation, _bundle, _tape, _numerics,
_native.
"""
