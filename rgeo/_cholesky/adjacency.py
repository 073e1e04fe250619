"""The graph of a normal matrix's blocks, and what is left of it once its leaves are eliminated.

A leaf has at most half as much around it as any of its neighbours has, as a point of a bundle has
beside its cameras. So no two leaves are neighbours, and all can be eliminated at once.
"""

from typing import NamedTuple

import numpy as np
from numba import typeof

from rgeo._blocks.pattern import Pattern
from rgeo._native.jit import linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Indices
from rgeo._numerics.counting import filled, longer


class Graph(NamedTuple):
    first: Indices
    neighbours: Indices


_GRAPH = typeof(Graph(np.zeros(1, np.intp), np.zeros(1, np.intp)))


@linked(lean=True)
def pair_count(pattern: Pattern) -> float:
    """Of blocks that share a term. It bounds the graph's size, and the time to make it."""
    total = 0.0
    for term in range(pattern.terms):
        total += float(pattern.first_entry[term + 1] - pattern.first_entry[term]) ** 2
    return total


@linked(result=lambda *_: _GRAPH)
def graph_of(pattern: Pattern) -> Graph:
    n, blocks, first_entry = pattern.block_count, pattern.blocks, pattern.first_entry
    first, marks, count = filled(n + 1, 0), filled(n, -1), 0
    neighbours = empty((len(blocks) + n,), np.intp)
    for block in range(n):
        if count + n > len(neighbours):
            neighbours = longer(neighbours, count + n)
        marks[block] = block
        for use in range(pattern.first_use[block], pattern.first_use[block + 1]):
            term = pattern.users[use]
            for entry in range(first_entry[term], first_entry[term + 1]):
                if marks[blocks[entry]] != block:
                    marks[blocks[entry]], neighbours[count] = block, blocks[entry]
                    count += 1
        first[block + 1] = count
    return Graph(first, neighbours)


@linked
def sort_leaves_first(graph: Graph, starts: Indices, order: Indices) -> int:
    """List all blocks in `order`. Returns the number of leaves."""
    (first, neighbours), n = graph, len(order)
    around, is_leaf, leaves = filled(n, 0), filled(n, 1), 0
    for block in range(n):
        for k in range(first[block], first[block + 1]):
            around[block] += starts[neighbours[k] + 1] - starts[neighbours[k]]
    for block in range(n):
        for k in range(first[block], first[block + 1]):
            is_leaf[block] &= 2 * around[block] <= around[neighbours[k]]
        leaves += is_leaf[block]
    leaf, other = 0, leaves
    for block in range(n):
        order[leaf if is_leaf[block] else other] = block
        leaf, other = leaf + is_leaf[block], other + 1 - is_leaf[block]
    return leaves


@linked(result=lambda *_: _GRAPH)
def without_leaves(graph: Graph, order: Indices, leaves: int, room: float) -> Graph:
    """Its vertex v is the block `order[leaves + v]`. With more edges than room, it is empty."""
    (starts, around), n = graph, len(order) - leaves
    vertices, marks = filled(len(order), -1), filled(n, -1)
    for v in range(n):
        vertices[order[leaves + v]] = v
    first, neighbours, count = filled(n + 1, 0), empty((8 * n,), np.intp), 0
    for v in range(n):
        if count > room:
            return Graph(filled(1, 0), neighbours)
        if count + n > len(neighbours):
            neighbours = longer(neighbours, count + n)
        marks[v], block = v, order[leaves + v]
        for k in range(starts[block], starts[block + 1]):
            is_leaf = vertices[around[k]] < 0
            begin, end = (starts[around[k]], starts[around[k] + 1]) if is_leaf else (k, k + 1)
            for j in range(begin, end):
                other = vertices[around[j]]
                if marks[other] != v:
                    marks[other], neighbours[count] = v, other
                    count += 1
        first[v + 1] = count
    return Graph(first, neighbours)
