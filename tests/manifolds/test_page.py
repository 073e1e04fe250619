"""The modules offer just what the tables in docs/manifolds.md say."""

import functools
import inspect
import re

import numpy as np
import pytest
from support.processes import ROOT

import rgeo
from manifolds.cases import choices

PAGE = (ROOT / "docs" / "manifolds.md").read_text(encoding="utf-8")
TABLE = re.search(r"^\| module and sizes.*?\n.*?\n(.*?)\n\n", PAGE, re.S | re.M)[1]
ROWS = {
    name: [cell.strip() for cell in line.split("|")[1:-1]]
    for line in TABLE.splitlines()
    for name in re.findall(r"`(\w+)`", line.partition("(")[0])
}
SIZES = {"n": 4, "m": 5, "p": 2, "k": 2, "shape": (3, 3), "span": np.eye(4, 2), "b": np.eye(4)}
GROUPS = {"orthogonal", "rotations", "unitary", "special_unitary", "rigid"}
FRAMES = {"sphere", "stiefel", "grassmann"}


def having(kernel):
    return {name for name in ROWS if hasattr(getattr(rgeo, name), kernel)}


def taking(option):
    return {name for name in ROWS if option in parameters(name)}


def parameters(name):
    return inspect.signature(getattr(rgeo, name).manifold).parameters


def builder(name):
    sizes = {key: SIZES[key] for key in parameters(name) if key in SIZES}
    return functools.partial(getattr(rgeo, name).manifold, **sizes)


def marked(column, text):
    return {name for name, row in ROWS.items() if text in row[column]}


def test_the_table_of_manifolds():
    assert ROWS.keys() == {
        n for n in rgeo.__all__ if hasattr(getattr(rgeo, n), "random_tangent")
    } - {"Manifold"}
    assert taking("dtype") == marked(0, "\N{DOUBLE-STRUCK CAPITAL C}")
    assert having("log") == having("dist") == marked(4, "yes") | {"product"}
    assert having("exp") == having("log") | marked(4, "exp only")
    assert having("mean") == marked(5, "`mean`")
    without = {"doubly_stochastic", "generalized_stiefel", "generalized_grassmann"}
    assert having("to_coordinates") == having("from_coordinates") == ROWS.keys() - without


@pytest.mark.parametrize("name", sorted(taking("retraction")))
def test_the_retractions_and_their_order(name):
    cell = ROWS["orthogonal" if ROWS[name][3] == "the same" else name][3]
    assert choices(builder(name), "retraction") == re.findall(r"\w+", cell)


def test_the_table_of_transports():
    assert having("inverse_transport") == having("differentiated_transport") == FRAMES
    assert having("inverse_differentiated_transport") == FRAMES
    assert having("parallel_transport") == having("exp") - {"stiefel", "flag", "psd", "product"}
    assert having("inverse_parallel_transport") == {"sphere", "grassmann"}
    assert having("isometric_transport") == GROUPS | {"stiefel", "spd", "unit_spd"}
    listed = re.search(r"chooses it on (.*?)\. ", PAGE, re.S)[1]
    assert taking("transport") == set(re.findall(r"`(\w+)`", listed))


@pytest.mark.parametrize("name", sorted(taking("transport")))
def test_a_transport_may_be_chosen_where_it_has_a_kernel(name):
    kinds = "differentiated", "parallel", "isometric"
    expected = {"projection", *(kind for kind in kinds if name in having(f"{kind}_transport"))}
    expected |= {"differentiated"} if name in GROUPS - {"rigid", "special_unitary"} else set()
    assert set(choices(builder(name), "transport")) == expected
    assert parameters(name)["transport"].default == "projection"
