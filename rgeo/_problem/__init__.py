"""Problem: a user's functions bound to a manifold, and evaluated one point at a time.
May import: _solver, _derivation, _terms, _bundle, _autodiff, _numerics, _native.
"""
