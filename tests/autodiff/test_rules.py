"""Every rule against NumPy for its value, and against differences for both derivatives."""

import inspect

import pytest

from autodiff.expressions import EXPRESSIONS, as_cost, example
from autodiff.tapes import assert_derivatives
from autodiff.vocabulary import GENERAL, REAL, expression_of
from rgeo._tracing import stand_ins
from rgeo._tracing.registry import RULES, name_of, named
from rgeo._tracing.traces import traced


def library_rules():
    """Of the functions that these releases have."""
    return [name for name in RULES if not name.startswith("rgeo.") and named(name)]


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_value_and_derivatives(name):
    assert_derivatives(as_cost(EXPRESSIONS[name]), *example())


@pytest.mark.parametrize("call", GENERAL + REAL)
def test_in_real_numbers(call):
    assert_derivatives(as_cost(expression_of(call)), *example())


@pytest.mark.parametrize("call", GENERAL)
def test_in_complex_numbers(call):
    assert_derivatives(as_cost(expression_of(call)), *example(complex))


def test_every_rule_is_used(monkeypatch):
    unused = set(library_rules())

    def noting(function):
        unused.discard(name_of(function))
        return name_of(function)

    monkeypatch.setattr(stand_ins, "name_of", noting)
    x, *args = example()
    for call in GENERAL + REAL:
        traced(as_cost(expression_of(call)), x, tuple(args))
    assert sorted(unused) == []


def positional(function):
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]


def test_no_rule_takes_an_argument_for_another():
    """As it would `out` for `keepdims`, if it left the first out of its parameters."""
    for name in library_rules():
        try:
            theirs, ours = positional(named(name)), positional(RULES[name])
        except ValueError:  # a built-in that has no signature
            continue
        assert all(theirs[k] == p for k, p in enumerate(ours[: len(theirs)]) if p in theirs), name
