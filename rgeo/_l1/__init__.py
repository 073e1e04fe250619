"""The machinery of the proximal method: normal spaces, the proximal step, the Newton step.
May import: _solver, _steps, _objective, _run, _bundle, _numerics, _native.
"""
