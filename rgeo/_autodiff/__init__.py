"""Derivatives of a cost or residual, from PyTensor, JAX, PyTorch or Autograd.
May import: _numerics, _native.
"""
