"""A run's state, and what needs no evaluation: status, budget, history, bounds and bases.
May import: _bundle, _numerics, _native.
"""
