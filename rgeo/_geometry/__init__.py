"""What manifolds share: the opening of a kernel, frames, definite matrices, logarithms.
May import: _operators, _bundle, _numerics, _native.
"""
