"""Shared suites, which each manifold's or solver's own file runs on its own subject.

One file then tests one module, and one worker compiles it.
"""

import functools

import pytest


def _copied(test):
    """Marks change the function that they decorate."""

    @functools.wraps(test)
    def copy(**arguments):
        test(**arguments)

    return copy


def suite(namespace, choose):
    """A class of a module's tests. `choose(test)` gives the names and the `pytest.param`s to run it
    with, and a test that gets none is left out."""
    tests = {}
    for name, test in namespace.items():
        if name.startswith("test_"):
            names, values = choose(test)
            if values:
                tests[name] = staticmethod(pytest.mark.parametrize(names, values)(_copied(test)))
    return type("Suite", (), tests)
