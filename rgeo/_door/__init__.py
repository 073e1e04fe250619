"""The Python entry points: cleaning input, messages, progress, checks, batches.
May import: solvers, manifolds, _constrained, _eigen, _fit, _solver, _bundle, _autodiff, _tape,
_numerics, _native.
"""
