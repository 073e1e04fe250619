"""Programs written against a release keep working, and what they stored keeps opening."""

import ast
import functools
import inspect
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import rgeo
from project.releases import record
from rgeo import Status, fixed_rank, linalg, tcg

RELEASES = sorted(Path(record.__file__).parent.glob("*.txt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


def breaks(line):
    """Whether some use of a recorded name no longer works as it did."""
    path, _, number = line.partition(" = ")
    path, bracket, parameters = path.partition("(")
    try:
        thing = functools.reduce(getattr, path.split(".")[1:], rgeo)
    except AttributeError:
        return True
    if number or not bracket:
        return bool(number) and thing != int(number)
    old = ast.parse(f"def f({parameters}: pass").body[0].args
    now = inspect.signature(getattr(thing, "py_func", thing))
    ordered = [argument.arg for argument in old.args]
    keywords = {argument.arg: default for argument, default in zip(old.kwonlyargs, old.kw_defaults)}
    needed = ordered[: len(ordered) - len(old.defaults)] + [k for k in keywords if not keywords[k]]
    try:
        now.bind(**dict.fromkeys(needed))
        now.bind(**dict.fromkeys([*ordered, *keywords, *["any_option"] * bool(old.kwarg)]))
        by_position = now.bind_partial(*ordered).arguments
    except TypeError:
        return True
    return list(by_position) != ordered


@each_release
def test_names_parameters_and_numbers_survive(release):
    lines = release.read_text().splitlines()
    assert len(lines) > 400 and [line for line in lines if breaks(line)] == []


@pytest.mark.parametrize(
    "line",
    [
        "rgeo.torus",
        "rgeo.Status.STALLED = 4",
        "rgeo.sphere.project(u, x, out=0)",
        "rgeo.sphere.project(x, u=0, out=0)",
        "rgeo.sphere.project(x, u, out=0, *, check=0)",
        "rgeo.sphere.manifold(n, retraction=0)",
        "rgeo.sphere.manifold(n, **options)",
    ],
)
def test_each_kind_of_break_would_be_seen(line):
    assert breaks(line)


def check_results(stored):
    assert [(status.name, status.value) for status in stored["statuses"][:2]] == [
        ("CONVERGED", 0),
        ("ROUNDING", 1),
    ]
    assert all(status is Status(i) for i, status in enumerate(stored["statuses"]))
    for name in "history", "batch", "factors", "nested":
        result = stored[name]
        assert type(result) is rgeo.Result and len(result) == 10 and "Converged" in repr(result)
        assert np.all(result.success) and result.fun == pytest.approx(1)
    assert stored["history"].history["fun"][-1] == stored["history"].fun
    assert stored["batch"].x.shape == (2, 3)
    for x in stored["factors"].x, stored["nested"].x[1]:
        assert type(x) is fixed_rank.Factors
        np.testing.assert_allclose(x.u @ x.s @ x.v.T, np.diag([0, 2, 3]), atol=1e-6)
    if constrained := stored.get("constrained"):  # from the second format on
        assert type(constrained) is rgeo.ConstrainedResult and constrained.success
        assert constrained.fun == pytest.approx(1) and constrained.multipliers.shape == (3,)
    pairs = stored["eigenspace"]
    assert type(pairs) is rgeo.Eigenspace and "Converged" in pairs.message
    np.testing.assert_allclose(pairs.values, [1, 2])


@each_release
def test_stored_results_open(release):
    check_results(pickle.loads(release.with_suffix(".pickle").read_bytes()))


def private_names(stored):
    texts = (text for _, text, _ in pickletools.genops(stored) if isinstance(text, str))
    return {text for text in texts if text.startswith("rgeo._")}


def test_new_results_name_public_paths_only():
    stored = pickle.dumps(record.results())
    assert private_names(stored) == set()
    check_results(pickle.loads(stored))
    others = [rgeo.Problem, linalg.Csr, rgeo.Check, rgeo.Each, tcg.Step, tcg.Stop.BOUNDARY]
    assert private_names(pickle.dumps(others)) == set()
