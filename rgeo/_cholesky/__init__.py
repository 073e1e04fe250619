"""The sparse Cholesky factor of a block Jacobian's normal matrix.
May import: _blocks, _bundle, _numerics, _native.
"""
