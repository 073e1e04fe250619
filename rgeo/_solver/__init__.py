"""What solvers share: the run, the stopping rule, evaluations, line searches, inner solvers.
May import: _blocks, _bundle, _numerics, _native.
"""
