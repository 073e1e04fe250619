"""What Newton's method needs to find a zero in any units: differences, damping, and when to stop.
May import: _solver, _steps, _scaling, _objective, _run, _bundle, _numerics, _native.
"""
