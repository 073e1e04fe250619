"""Ways to find a step: line searches, trust regions, Krylov methods, stochastic updates.
May import: _scaling, _objective, _run, _bundle, _numerics, _native.
"""
