"""The Python entry points: cleaning input, messages, progress, autodiff, checks, batches.
May import: solvers, manifolds, _eigen, _solver, _bundle, _numerics, _native.
"""
