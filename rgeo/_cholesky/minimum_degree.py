"""An order of elimination that makes little fill.

The method is that of Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm"
(1996). An eliminated vertex becomes a clique, which stands for all the edges among its members. A
vertex lists its cliques, and then the neighbours that no clique accounts for.
"""

import math

from rgeo._bundle.arena import Arena, indices, new
from rgeo._cholesky.adjacency import Graph
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Indices
from rgeo._numerics.counting import ints, set_all


class _Elimination(metaclass=Struct):
    arena: Arena
    lists: Indices
    used: int  # of those
    # Of each vertex
    start: Indices  # of its list
    length: Indices
    cliques: Indices  # how many of them its list begins with
    weight: Indices  # its coordinates, with those of its twins; 0 once it is gone
    degree: Indices  # a bound on its neighbours' weight; of a clique its weight, or 0 once absorbed
    outside: Indices  # the weight of a clique outside the newest; of a vertex, a digest of its list
    mark: Indices
    twin: Indices  # the next to be eliminated with it, or -1
    last_twin: Indices
    later: Indices  # in the chain of those with one degree, or with one digest
    earlier: Indices
    chains: Indices  # the first with each degree
    digests: Indices
    stamp: int  # for `mark`
    least: int  # degree that any vertex may have
    left: int  # the weight that is not eliminated yet


@linked
def _new_list(arena: Arena, count: int, value: int) -> Indices:
    made = indices(arena, count)
    set_all(made, value)
    return made


@helper(lean=True)
def _chain(work: _Elimination, v: int) -> None:
    degree, chains = ints(work.degree)[v], ints(work.chains)
    ints(work.later)[v], ints(work.earlier)[v] = chains[degree], -1
    if chains[degree] >= 0:
        ints(work.earlier)[chains[degree]] = v
    chains[degree], work.least = v, min(work.least, degree)


@helper(lean=True)
def _unchain(work: _Elimination, v: int) -> None:
    later, earlier = ints(work.later), ints(work.earlier)
    if later[v] >= 0:
        earlier[later[v]] = earlier[v]
    if earlier[v] >= 0:
        later[earlier[v]] = later[v]
    else:
        ints(work.chains)[ints(work.degree)[v]] = later[v]


@helper(lean=True)
def _merge(work: _Elimination, keeper: int, v: int) -> None:
    weight, last = ints(work.weight), ints(work.last_twin)
    weight[keeper], weight[v] = weight[keeper] + weight[v], 0
    ints(work.twin)[last[keeper]], last[keeper] = v, last[v]


@linked
def _open(arena: Arena, graph: Graph, weights: Indices) -> _Elimination:
    """A vertex that touches a good part of all is left out, since every step would read it."""
    work, (first, neighbours), n = new(arena, _Elimination), graph, len(weights)
    work.arena, work.lists, work.used = arena, indices(arena, 2 * first[n] + n), first[n]
    work.start, work.length, work.cliques = indices(arena, n), indices(arena, n), indices(arena, n)
    work.weight, work.last_twin = indices(arena, n), indices(arena, n)
    work.later, work.earlier, work.outside = indices(arena, n), indices(arena, n), indices(arena, n)
    work.degree, work.mark = _new_list(arena, n, 0), _new_list(arena, n, 0)
    work.twin, work.digests = _new_list(arena, n, -1), _new_list(arena, n, -1)
    crowd = 10.0 * math.sqrt(n) + 4.0 * first[n] / max(n, 1)
    for v in range(n):
        work.start[v], work.length[v], work.cliques[v] = first[v], first[v + 1] - first[v], 0
        work.weight[v], work.last_twin[v] = 0 if work.length[v] > crowd else weights[v], v
        work.left += work.weight[v]
    work.chains = _new_list(arena, work.left + 1, -1)
    for v in range(n - 1, -1, -1):
        for k in range(first[v], first[v + 1]):
            work.lists[k] = neighbours[k]
            work.degree[v] += work.weight[neighbours[k]]
        if work.weight[v]:
            _chain(work, v)
    return work


@linked
def _make_room(work: _Elimination) -> None:
    if work.used + len(work.start) > len(work.lists):
        old, work.lists = work.lists, indices(work.arena, 2 * len(work.lists))
        for k in range(work.used):
            work.lists[k] = old[k]


@linked(lean=True)
def _form_clique(work: _Elimination, pivot: int) -> None:
    """Its members are all that the pivot reaches, and they get the new stamp."""
    lists, start, length = ints(work.lists), ints(work.start), ints(work.length)
    weight, mark, begin, end = ints(work.weight), ints(work.mark), work.used, work.used
    work.stamp += 1
    mark[pivot], cliques = work.stamp, work.cliques[pivot]
    for k in range(start[pivot], start[pivot] + length[pivot]):
        first, count = k, 1
        if k < start[pivot] + cliques:
            first, count = start[lists[k]], length[lists[k]] if work.degree[lists[k]] else 0
            work.degree[lists[k]] = 0
        for j in range(first, first + count):
            v = lists[j]
            if weight[v] and mark[v] != work.stamp:
                _unchain(work, v)
                mark[v], lists[end] = work.stamp, v
                end += 1
    start[pivot], length[pivot], work.used = begin, end - begin, end


@linked(lean=True)
def _prune_lists(work: _Elimination, pivot: int) -> None:
    """Drop from each member's list all that the new clique covers, and weigh the rest."""
    lists, start, length = ints(work.lists), ints(work.start), ints(work.length)
    weight, mark, degree = ints(work.weight), ints(work.mark), ints(work.degree)
    cliques, outside, stamp = ints(work.cliques), ints(work.outside), work.stamp
    for v in work.lists[start[pivot] : start[pivot] + length[pivot]]:
        for k in range(start[v], start[v] + cliques[v]):
            clique = lists[k]
            outside[clique] = (
                outside[clique] if mark[clique] == stamp else degree[clique]
            ) - weight[v]
            mark[clique] = stamp
    for v in work.lists[start[pivot] : start[pivot] + length[pivot]]:
        end, beyond, digest = start[v], 0, 0
        for k in range(start[v], start[v] + cliques[v]):
            clique = lists[k]
            if outside[clique] > 0:
                lists[end], beyond, digest = clique, beyond + outside[clique], digest + clique
                end += 1
            else:
                degree[clique] = 0
        middle = end
        for k in range(start[v] + cliques[v], start[v] + length[v]):
            other = lists[k]
            if weight[other] and mark[other] != stamp:
                lists[end], beyond, digest = other, beyond + weight[other], digest + other
                end += 1
        if beyond == 0:
            _merge(work, pivot, v)
            continue
        lists[end] = lists[middle]  # there is room: the pivot, or one of its cliques, was dropped
        lists[middle], cliques[v], length[v] = pivot, middle + 1 - start[v], end + 1 - start[v]
        degree[v], outside[v] = min(degree[v], beyond), digest % len(work.digests)
        work.later[v], work.digests[outside[v]] = work.digests[outside[v]], v


@linked(lean=True)
def _merge_twins(work: _Elimination, pivot: int) -> None:
    """Members with equal lists will be eliminated together, so one stands for all."""
    lists, start, length = ints(work.lists), ints(work.start), ints(work.length)
    weight, mark, later = ints(work.weight), ints(work.mark), ints(work.later)
    for member in work.lists[start[pivot] : start[pivot] + length[pivot]]:
        if not weight[member]:
            continue
        v, work.digests[work.outside[member]] = work.digests[work.outside[member]], -1
        while v >= 0 and later[v] >= 0:
            work.stamp += 1
            for k in range(start[v], start[v] + length[v]):
                mark[lists[k]] = work.stamp
            previous = v
            while later[previous] >= 0:
                other = later[previous]
                same = length[other] == length[v]
                for k in range(start[other], start[other] + length[other] if same else 0):
                    same &= mark[lists[k]] == work.stamp
                if same:
                    _merge(work, v, other)
                    later[previous] = later[other]
                else:
                    previous = other
            v = later[v]


@linked(lean=True)
def _close_clique(work: _Elimination, pivot: int) -> None:
    lists, weight, degree = ints(work.lists), ints(work.weight), ints(work.degree)
    begin, end, total = work.start[pivot], work.start[pivot], 0
    for k in range(begin, begin + work.length[pivot]):
        if weight[lists[k]]:
            lists[end], total = lists[k], total + weight[lists[k]]
            end += 1
    work.left -= weight[pivot]
    for v in work.lists[begin:end]:
        degree[v] = min(degree[v] + total, work.left) - weight[v]
        _chain(work, v)
    work.length[pivot], work.used, degree[pivot] = end - begin, end, total


@linked
def order_by_degree(
    arena: Arena, graph: Graph, weights: Indices, order: Indices, room: float, budget: float
) -> bool:
    """Returns False as soon as the factor has more than `room` numbers, or takes more than `budget`
    multiplications."""
    work, count, crowded = _open(arena, graph, weights), 0, 0
    for v in range(len(weights)):
        if work.weight[v] == 0:
            count += 1
            order[len(order) - count], crowded = v, crowded + weights[v]
    numbers, products, count = 0.5 * float(crowded) ** 2, float(crowded) ** 3 / 6.0, 0
    while work.left and numbers <= room and products <= budget:
        while work.chains[work.least] < 0:
            work.least += 1
        pivot = work.chains[work.least]
        _unchain(work, pivot)
        _make_room(work)
        _form_clique(work, pivot)
        _prune_lists(work, pivot)
        _merge_twins(work, pivot)
        _close_clique(work, pivot)
        below, width = float(work.degree[pivot] + crowded), float(work.weight[pivot])
        numbers += width * (below + 0.5 * width)
        products += ((below + width) ** 3 - below**3) / 6.0
        work.weight[pivot] = 0
        while pivot >= 0:
            order[count], pivot = pivot, work.twin[pivot]
            count += 1
    return numbers <= room and products <= budget
