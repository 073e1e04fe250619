"""What the methods without derivatives share: coordinates, their scales, and when to stop.
May import: _solver, _objective, _scaling, _run, _bundle, _numerics, _native.
"""
