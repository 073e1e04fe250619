"""The structure of the factor L, found once for a pattern.

A block's place is its turn in the order of elimination. A node is a run of places whose columns of
L are stored as one dense panel. Its members are the places in whose rows it has numbers, its own
first. The first nodes are the leaves, of one place each.
"""

import numpy as np

from rgeo._blocks.pattern import Pattern
from rgeo._bundle.arena import Arena, indices, matrix, new, new_annex, numbers
from rgeo._cholesky.adjacency import Graph, graph_of, sort_leaves_first, without_leaves
from rgeo._cholesky.minimum_degree import order_by_degree
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, empty
from rgeo._native.simd import LANES
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.counting import accumulate, filled, longer, rewind, set_all
from rgeo._numerics.vectors import fill

WIDEST = 48  # panel, so that a strip of it stays in the first-level cache
_SHARES = 32


class Factor(metaclass=Struct):
    pattern: Pattern
    leaves: int
    is_whole: bool  # else the blocks that are not leaves are taken to be unconnected
    places: Indices  # of each block
    # Of each place
    order: Indices  # its block
    first: Indices  # coordinate
    node_of: Indices
    first_source: Indices
    work: Indices  # that the leaves leave to the places before it
    # Of each source: an earlier node that has the place as a member
    sources: Indices
    source_members: Indices  # where that membership is listed
    # Of each node
    nodes: int
    first_place: Indices
    first_member: Indices
    strides: Indices  # from one column of its panel to the next
    panels: Indices  # where it starts among the values
    loads: Indices  # multiplications that it takes, without those for leaves
    # Of each member, and of one more after each node's
    members: Indices
    offsets: Indices  # its first row in the panel
    tallest: int
    values: Vector
    gap: int  # bytes from each value to its low part, if they are in double length
    permuted: Vector  # a right side
    sums: Matrix  # what each share of the leaves takes from the rest of it


@helper(lean=True)
def height_of(factor: Factor, node: int) -> int:
    return factor.offsets[factor.first_member[node + 1] - 1]


@helper(lean=True)
def width_of(factor: Factor, node: int) -> int:
    return factor.first[factor.first_place[node + 1]] - factor.first[factor.first_place[node]]


@linked
def _parents(graph: Graph, order: Indices) -> Indices:
    """The elimination tree, by turns."""
    (first, neighbours), n = graph, len(order)
    turns, parents, roots = filled(n, 0), filled(n, -1), filled(n, -1)
    for turn in range(n):
        turns[order[turn]] = turn
    for turn in range(n):
        for k in range(first[order[turn]], first[order[turn] + 1]):
            j = turns[neighbours[k]]
            while 0 <= j < turn:
                above = roots[j]
                roots[j], parents[j] = turn, turn if above < 0 else parents[j]
                j = above
    return parents


@linked
def _subtrees_together(graph: Graph, order: Indices) -> None:
    """Reorder, with no change in the fill, so that each vertex comes right after its last child."""
    parents, n = _parents(graph, order), len(order)
    sizes, ends, old, end = filled(n, 1), filled(n, 0), longer(order, n), n
    for turn in range(n):
        if parents[turn] >= 0:
            sizes[parents[turn]] += sizes[turn]
    for turn in range(n - 1, -1, -1):
        if parents[turn] < 0:
            ends[turn], end = end - 1, end - sizes[turn]
        else:
            ends[turn] = ends[parents[turn]] - 1
            ends[parents[turn]] -= sizes[turn]
        order[ends[turn]] = old[turn]


@linked
def _order_rest(arena: Arena, factor: Factor, rest: Graph, room: float, budget: float) -> Indices:
    """Put the blocks after the leaves in order. Returns their vertices, or none if it gave up."""
    blocks, starts = factor.order[factor.leaves :], factor.pattern.starts
    weights, vertices = filled(len(blocks), 0), filled(len(blocks), 0)
    for v in range(len(blocks)):
        weights[v] = starts[blocks[v] + 1] - starts[blocks[v]]
    factor.is_whole = len(rest.first) > len(blocks)
    if factor.is_whole:
        factor.is_whole = order_by_degree(new_annex(arena), rest, weights, vertices, room, budget)
        new_annex(arena)
    if not factor.is_whole:
        return filled(0, 0)
    _subtrees_together(rest, vertices)
    old = longer(blocks, 0)
    for turn in range(len(blocks)):
        blocks[turn] = old[vertices[turn]]
    return vertices


@helper(lean=True)
def _may_join(width: int, more: int, height: int, zeros: int) -> bool:
    """A few stored zeros cost less than a further node."""
    return width + more <= WIDEST and 8 * zeros <= (width + more) * height + 8 * 24


@linked
def _group(factor: Factor, graph: Graph, rest: Graph, vertices: Indices, ends: Indices) -> Indices:
    """Form the nodes. Returns, unsorted and each from `ends[node]` on, the places after each one's
    first that it has numbers for."""
    n, leaves, first, places = len(factor.order), factor.leaves, factor.first, factor.places
    rows, count = empty((graph.first[n] + 2 * n,), np.intp), 0
    for place in range(leaves):
        block, ends[place] = factor.order[place], count
        for k in range(graph.first[block], graph.first[block + 1]):
            rows[count] = places[graph.neighbours[k]]
            count += 1
        factor.first_place[place] = factor.node_of[place] = place
    place_of, marks, added = filled(len(vertices), 0), filled(n, -1), filled(n, 0)
    for turn in range(len(vertices)):
        place_of[vertices[turn]] = leaves + turn
    child, sibling, node, height, zeros = filled(n, -1), filled(n, -1), leaves - 1, 0, 0
    for place in range(leaves, n):
        # What this column has beyond the rows of the last node, if that is its child.
        is_parent, fresh, extra = node >= leaves and marks[place] == node, 0, 0
        stamp, source = node if is_parent else node + 1, child[place]
        v = vertices[place - leaves] if factor.is_whole else 0
        begin, end = (rest.first[v], rest.first[v + 1]) if factor.is_whole else (0, 0)
        is_own = True
        while is_own or source >= 0:
            if not is_own:
                begin, end, source = ends[source], ends[source + 1], sibling[source]
            for k in range(begin, end):
                row = place_of[rest.neighbours[k]] if is_own else rows[k]
                if row > place and marks[row] != stamp:
                    marks[row], added[fresh] = stamp, row
                    fresh, extra = fresh + 1, extra + first[row + 1] - first[row]
            is_own = False
        if count + 2 * n > len(rows):
            rows = longer(rows, count + 2 * n)
        own = first[place + 1] - first[place]
        width = first[place] - first[factor.first_place[node]] if is_parent else 0
        if is_parent and _may_join(width, own, height + extra, zeros + width * extra):
            zeros += width * extra
        else:
            last, parent, height, zeros = count, n, own, 0
            for k in range(ends[node] if node >= leaves else last, last):
                parent = min(parent, rows[k]) if rows[k] >= place else parent
                if is_parent and rows[k] > place:
                    marks[rows[k]], rows[count] = node + 1, rows[k]
                    count, height = count + 1, height + first[rows[k] + 1] - first[rows[k]]
            if place < parent < n:
                sibling[node], child[parent] = child[parent], node
            node += 1
            ends[node], factor.first_place[node] = last, place
        for k in range(fresh):
            marks[added[k]], rows[count + k] = node, added[k]
        count, height, factor.node_of[place] = count + fresh, height + extra, node
    factor.nodes, ends[node + 1], factor.first_place[node + 1] = node + 1, count, n
    return rows


@linked
def _list_members(arena: Arena, factor: Factor, rows: Indices, ends: Indices) -> None:
    """Listing each place's sources, and then reading those lists in turn, sorts the members."""
    n, nodes, node_of = len(factor.order), factor.nodes, factor.node_of
    factor.first_source = first = indices(arena, n + 1)
    factor.first_member = cursor = indices(arena, nodes + 1)
    set_all(first, 0)
    for node in range(nodes):
        cursor[node] = ends[node + 1] - ends[node] + 2
        for k in range(ends[node], ends[node + 1]):
            first[rows[k]] += node_of[rows[k]] != node
    count, total = accumulate(first), accumulate(cursor)
    factor.sources, factor.source_members = indices(arena, count), indices(arena, count)
    factor.members, factor.offsets = indices(arena, total), indices(arena, total)
    for node in range(nodes):
        for k in range(ends[node], ends[node + 1]):
            if node_of[rows[k]] != node:
                factor.sources[first[rows[k]]] = node
                first[rows[k]] += 1
    rewind(first)
    for place in range(n):
        factor.members[cursor[node_of[place]]] = place
        cursor[node_of[place]] += 1
        for k in range(first[place], first[place + 1]):
            node = factor.sources[k]
            factor.members[cursor[node]], factor.source_members[k] = place, cursor[node]
            cursor[node] += 1
    for node in range(nodes):
        factor.members[cursor[node]] = n + 1  # follows no place
        cursor[node] += 1
    rewind(cursor)


@linked
def _lay_out(arena: Arena, factor: Factor) -> None:
    """Each column has spare rows, so that whole registers may be stored at its end."""
    n, nodes, first, pattern = len(factor.order), factor.nodes, factor.first, factor.pattern
    factor.strides, factor.panels = indices(arena, nodes), indices(arena, nodes + 1)
    factor.work, factor.loads = indices(arena, n + 1), indices(arena, nodes)
    for place in range(n):
        block = factor.order[place]
        factor.work[place] = 8 * (pattern.work[block + 1] - pattern.work[block])
    set_all(factor.loads, 0)
    for node in range(nodes):
        height, width, last = 0, width_of(factor, node), factor.first_member[node + 1] - 1
        for k in range(factor.first_member[node], last):
            factor.offsets[k] = height
            height += first[factor.members[k] + 1] - first[factor.members[k]]
        factor.offsets[last], factor.tallest = height, max(factor.tallest, height)
        stride = height + LANES - 1
        factor.strides[node] = stride + LANES * (stride % 64 == 0)  # against clashes in the cache
        factor.panels[node] = width * factor.strides[node]
        for k in range(factor.first_member[node], last):
            place, own = factor.members[k], factor.offsets[k + 1] - factor.offsets[k]
            below = height - factor.offsets[k]
            if node < factor.leaves:
                factor.work[place] += (width + 2) * own * (below if factor.is_whole else own)
            else:
                factor.loads[factor.node_of[place]] += width * own * below
    accumulate(factor.work)
    factor.values = numbers(arena, accumulate(factor.panels))
    factor.permuted, rest = numbers(arena, pattern.dim + LANES), pattern.dim - first[factor.leaves]
    shares = factor.panels[factor.leaves] // (20 * rest + 20_000)
    factor.sums = matrix(arena, min(max(shares, 1), _SHARES), rest + LANES)
    fill(factor.permuted, 0.0)


@linked
def analyse(arena: Arena, pattern: Pattern, room: float, budget: float) -> Factor:
    """The factor is whole if, leaves apart, it has at most `room` numbers and takes at most
    `budget` multiplications."""
    factor, n, graph = new(arena, Factor), pattern.block_count, graph_of(pattern)
    factor.pattern, factor.order, factor.places = pattern, indices(arena, n), indices(arena, n)
    factor.leaves = sort_leaves_first(graph, pattern.starts, factor.order)
    rest = without_leaves(graph, factor.order, factor.leaves, min(room, budget))
    vertices = _order_rest(arena, factor, rest, room, budget)
    factor.first, factor.node_of = indices(arena, n + 1), indices(arena, n)
    for place, block in enumerate(factor.order):
        factor.places[block] = place
        factor.first[place] = pattern.starts[block + 1] - pattern.starts[block]
    accumulate(factor.first)
    factor.first_place, ends = indices(arena, n + 1), filled(n + 1, 0)
    _list_members(arena, factor, _group(factor, graph, rest, vertices, ends), ends)
    _lay_out(arena, factor)
    return factor
