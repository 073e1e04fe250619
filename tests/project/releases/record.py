"""python record.py NAME: write down what the installed rgeo promises, as NAME.txt and NAME.pickle.

Run it once, on a release, and never change what it wrote.
"""

import enum
import inspect
import pickle
import sys
from pathlib import Path

import numpy as np

import rgeo


def _signature(thing):
    """Without annotations, and with 0 for every default, whose values are not promised."""
    declared = inspect.signature(getattr(thing, "py_func", thing))
    bare = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0)
        for p in declared.parameters.values()
    ]
    return str(inspect.Signature(bare))


def surface(path, thing):
    """A line for each public name: alone, with its parameters, or with its number."""
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from surface(f"{path}.{name}", getattr(thing, name))
    elif isinstance(thing, enum.EnumType):
        yield from (f"{path}.{member.name} = {member.value}" for member in thing)
    else:
        yield path + (_signature(thing) if callable(thing) else "")
    if inspect.isclass(thing):
        for name, member in vars(thing).items():
            if not name.startswith("_") and not isinstance(member, enum.Enum):
                yield from surface(f"{path}.{name}", member)


def results():
    """One of each kind that users store. Every minimum is 1, and the eigenvalues are 1 and 2."""
    a, sphere = np.diag([1.0, 2, 3]), rgeo.sphere.manifold(3)
    rayleigh = {"egrad": lambda x: 2 * a @ x, "rng": 0}

    def miss(x):
        return x.u @ x.s @ x.v.T - a

    low_rank = rgeo.fixed_rank.manifold(3, 3, 2)
    pair = rgeo.product.manifold((sphere, low_rank))
    return {
        "history": rgeo.minimize(lambda x: x @ a @ x, None, sphere, history=True, **rayleigh),
        "batch": rgeo.minimize_many(lambda x: x @ a @ x, None, sphere, count=2, **rayleigh),
        "factors": rgeo.minimize(lambda x: np.sum(miss(x) ** 2), None, low_rank, rng=0),
        "nested": rgeo.minimize(
            lambda x: x[0][0] ** 2 + np.sum(miss(x[1]) ** 2), None, pair, rng=0
        ),
        "eigenspace": rgeo.eigenspace(a, 2),
        "constrained": rgeo.minimize(lambda x: x @ a @ x, None, sphere, bounds=(-2, 2), **rayleigh),
        "statuses": list(rgeo.Status),
    }


if __name__ == "__main__":
    stem = Path(__file__).with_name(sys.argv[1])
    stem.with_suffix(".txt").write_text("\n".join(surface("rgeo", rgeo)) + "\n")
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(results()))
