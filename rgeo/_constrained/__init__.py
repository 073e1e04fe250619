"""The machinery of the augmented Lagrangian: its rows, their units, and the inner solves.
May import: _direct, _solver, _blocks, _bundle, _numerics, _native.
"""
