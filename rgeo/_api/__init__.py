"""The Python entry points: cleaning input, messages, progress, checks, batches.
May import: solvers, manifolds, _problem, _constrained, _eigen, _uncertainty, _solver, _objective,
_run, _derivation, _terms, _operators, _bundle, _autodiff, _numerics, _native.
"""
