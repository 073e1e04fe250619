"""Costs on pandas' series and frames."""

import numpy as np
import pytest

from autodiff.tapes import Taped, assert_derivatives
from autodiff.vocabulary import calls, each
from rgeo._tracing.traces import Refusal, traced

pd = pytest.importorskip("pandas")
X = np.array([0.7, -0.4])


def frame(n=6):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((n, 3)), index=np.arange(n)[::-1] * 2, columns=list("tuy"))
    table["gaps"] = table.y.where(table.index % 3 != 0)
    table["k"], table["group"] = np.arange(n), ["a", "b"] * (n // 2)
    return table


def cost_of(call):
    """r is a series, g one with NaN, and f a frame with NaN."""
    scope = {"np": np, "pd": pd, "__name__": __name__}
    source = f"""def cost(x, df):
    r, g = df["y"] - x[0] * df["t"], df.gaps * np.exp(x[1] * df.t)
    f = df[["t", "gaps"]] * x
    found = np.ravel(np.asarray({call}))
    return np.nansum(np.sin(found) * np.cos(np.arange(found.size)))"""
    exec(source, scope)
    return scope["cost"]


CALLS = [
    *each("g.#()", "sum mean prod min max var std abs cumsum diff dropna to_numpy copy shift"),
    *each("f.#()", "sum mean prod min max var std abs cumsum diff dropna to_numpy transpose"),
    *each("f.#(axis=1)", "sum mean max"),
    *each("np.#(g)", "sum mean std var max cumsum abs square exp nansum asarray"),
    *each("np.#(f, axis=0)", "sum mean"),
    *calls("""
    r; np.exp(-x[0] * df.t); df[["t", "u"]] @ x; df[["t", "u"]].dot(x); x @ df[["t", "u"]].T
    df[["t", "u"]].values @ x; df.t.to_numpy() * x[0]; r.values; r.pow(2); 2**r
    r.rsub(df.u); -r / df.u; f.T; f.iloc[1:, 0]
    r @ r; r.dot(df.u.sort_index()); r - df.u.sort_index(); r + df.u.iloc[1:]; f.sub(r, axis=0)
    f - f.mean(); r[df.group == "a"]; r[r > 0.3]; r.iloc[2]; r.loc[4]; r[4]; f["t"]; f.t
    df[df.k > 1].t * x[0]; df.groupby("group").t.transform("mean") * x[0]; x[df.k % 2] * df.t
    g.fillna(0.5); r.clip(0.1, 0.5); np.where(df.t > 0.5, r, 0); np.linalg.norm(r); np.dot(r, df.u)
    np.column_stack([r, df.u]) @ x; np.maximum(r, df.u); sum(r); len(df) * r; g.sum() / g.count()
    r.var(ddof=0); r.sum(skipna=False); pd.concat([df.t, df.u], axis=1) @ x; np.sum(f.sum())
    df.t.astype("Float64").to_numpy(float) * x[0]; [row.t * x[0] for row in df.itertuples()]
    np.polyval(x, df.t); df.k * x[0]; np.sum(r**2) * isinstance(df, pd.DataFrame)
    """),
]


@pytest.mark.parametrize("call", CALLS)
def test_value_and_derivatives(call):
    assert_derivatives(cost_of(call), X, frame())


def test_from_a_closure_and_in_place():
    table = frame()

    def cost(x):
        r = alias = table.y * x[1]
        r -= x[0] * table.t
        r *= table.u
        return (alias**2).sum()

    assert_derivatives(cost, X)
    assert table.equals(frame()) and traced(cost, X, ()).is_opaque


def test_the_tape_does_not_grow_with_the_rows():
    cost = cost_of(
        "(df[['t', 'u']] @ x - r).abs().mean() + (g**2).sum() + df[['t', 'u']].dot(x).sum()"
    )
    assert len(traced(cost, X, (frame(30_000),)).graph.nodes) < 200


@pytest.mark.parametrize(
    "call",
    [
        "r.rolling(2).mean()",
        "r.groupby(df.group).sum()",
        "df.assign(r=r).r",
        "r.add(g, fill_value=0)",
    ],
)
def test_the_rest_is_refused(call):
    with pytest.raises(Refusal):
        Taped(cost_of(call), X, frame())
