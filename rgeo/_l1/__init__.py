"""The machinery of the proximal method: normal spaces, the proximal step, the Newton step.
May import: _solver, _blocks, _bundle, _numerics, _native.
"""
