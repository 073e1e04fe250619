"""From a graph to a program: when each node is computed, and where it is kept."""

import ctypes
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from rgeo._native.memory import in_ctypes
from rgeo._tape import steps
from rgeo._tape.graph import ALONG, FIXED, Node, ancestry, c_strides
from rgeo._tape.machine import DATA, NUMBERS, OUT, WORK, Program
from rgeo._tape.operations import ENTRYWISE
from rgeo._tape.steps import ENTRY, Operand

_FREE = "view", "custom", "constant", "input", "datum"  # they take no step
_ZERO, _ONE = (0.0).hex(), (1.0).hex()
_LINE = 8  # numbers in a cache line, on which arrays start
_MOST_SPREAD = (
    1024  # entries of data that are broadcast once for all, since flat loops are quickest
)


class Compiled:
    """A `Program`, and all that it points to."""

    def __init__(self, lists: list[list[int]], numbers: list[float], room: int) -> None:
        self._code = np.array([word for words in lists for word in (*words, 0)], np.intp)
        starts = np.cumsum([0, *(len(words) + 1 for words in lists)], dtype=np.intp)
        self._starts, self._numbers = self._code.ctypes.data + 8 * starts, np.array(numbers)
        self.record = in_ctypes(Program)(
            room=room,
            numbers=self._numbers.ctypes.data,
            setup=int(self._starts[0]),
            lists=self._starts.ctypes.data + 8,
        )
        self.address, self.has_branches = ctypes.addressof(self.record), False


def _needed(roots: Sequence[Node], known: dict[Node, int]) -> list[Node]:
    """`ancestry`, less what is known and what only a custom rule refers to."""
    found = {root for root in roots if root not in known}
    waiting = list(found)
    while waiting:
        node = waiting.pop()
        for arg in node.args[:1] if node.op == "custom" else node.args:
            if arg not in found and arg not in known:
                found.add(arg)
                waiting.append(arg)
    return sorted(found, key=lambda node: node.index)


def _is_tiled(node: Node) -> bool:
    """Whether the pieces of a sum lie end to end and fill it, so that none need be added."""
    end = 0
    for (offset, strides), arg in sorted(zip(node.param, node.args), key=lambda piece: piece[0][0]):
        if offset != end or strides != c_strides(arg.shape):
            return False
        end += arg.size
    return end == node.size


def _is_worth_spreading(node: Node) -> bool:
    strides = node.param[1]
    repeats = any(n > 1 and not stride for n, stride in zip(node.shape, strides))
    return node.level == FIXED and repeats and any(strides) and node.size <= _MOST_SPREAD


def _padded(size: int) -> int:
    return -(-size // _LINE) * _LINE


class _Scheduler:
    """List 0 is the setup. Output k has the lists 2 k + 1 and 2 k + 2."""

    def __init__(self, outputs: Sequence[Node], guards: Sequence[Node], is_one_pass: bool) -> None:
        self.stages: dict[Node, int] = {}
        self.lists: list[list[Node]] = [[] for _ in range(2 * len(outputs) + 1)]
        self.outputs, self.is_one_pass = outputs, is_one_pass
        for k, output in enumerate(outputs):
            for node in _needed([output, *(() if k else guards)], self.stages):
                stage = 0 if node.level == FIXED else 2 * k + 1 + (node.level == ALONG)
                self.stages[node] = stage
                self.lists[stage].append(node)
        views = (node for node in self.lists[0] if node.op == "view" and not is_one_pass)
        self.free = {node for node in self.stages if node.op in _FREE}
        self.free -= set(filter(_is_worth_spreading, views))
        self.tiled = {node for node in self.stages if node.op == "assemble" and _is_tiled(node)}
        self.fused = self._fusable()
        self.places: dict[Node, Operand] = {}
        self.numbers: dict[str, int] = {}
        self.room, self.spare = 0, dict[int, list[int]]()

    def _holder(self, node: Node) -> Node:
        while node.args and node in self.free:
            node = node.args[0]
        return node

    def _fusable(self) -> set[Node]:
        """The nodes that only a sum reads, and that can be computed straight into it."""
        uses = Counter(itertools.chain(self.outputs, *(node.args for node in self.stages)))
        return {
            arg
            for node, stage in self.stages.items()
            if node.op == "assemble"
            for arg in node.args
            if uses[arg] == 1 and self.stages[arg] == stage
            if arg.op in (ENTRYWISE if node in self.tiled else ("mul", "scale"))
        }

    def _reads(self, node: Node) -> Sequence[Node]:
        if node.op != "assemble":
            return node.args
        return [a for arg in node.args for a in (arg.args if arg in self.fused else (arg,))]

    def _last_readers(self) -> dict[Node | None, list[Node]]:
        """The arrays that each node is the last to read. Under None are those that are kept,
        because another list reads them."""
        last: dict[Node, Node | None] = {self._holder(output): None for output in self.outputs}
        for node, stage in self.stages.items():
            if node not in self.free and node not in self.fused:
                for arg in self._reads(node):
                    held = self._holder(arg) if arg.args else arg
                    if held.shape and held not in self.free and last.get(held, node) is not None:
                        last[held] = node if self.stages[held] == stage else None
        ending: dict[Node | None, list[Node]] = {}
        for held, reader in last.items():
            ending.setdefault(reader, []).append(held)
        return ending

    def _number(self, text: str) -> int:
        return NUMBERS + ENTRY * self.numbers.setdefault(text, len(self.numbers))

    def _claim(self, size: int, may_reuse: bool) -> int:
        """Single numbers are never used again, which spares long loops the bookkeeping."""
        if size > 1:
            size = _padded(size)
            if may_reuse and self.spare.get(size):
                return self.spare[size].pop()
            self.room = _padded(self.room)
        self.room += size
        return WORK + ENTRY * (self.room - size)

    def _locate(self, node: Node) -> Operand:
        kind = node.op
        if kind == "view":
            return self.places[node.args[0]][0] + ENTRY * node.param[0], node.param[1]
        if kind == "constant":
            return self._number(node.param), (0,) * len(node.shape)
        if kind == "custom":
            return self.places[node.args[0]]
        return node.param[0] if kind == "input" else DATA + node.param, c_strides(node.shape)

    def _assemble(self, node: Node, out: int) -> list[int]:
        words, first, is_tiled = [], node.args[0], node in self.tiled
        sets = is_tiled or (
            first.size == node.size and node.param[0] == (0, c_strides(first.shape))
        )
        if not sets:
            words = steps.entrywise("copy", (node.size,), (out, (1,)), (self._number(_ZERO), (0,)))
        for (offset, strides), arg in zip(node.param, node.args):
            name, given = "copy" if sets else "add_to", (arg,)
            if arg in self.fused:
                name, given = arg.op if sets else f"add_{arg.op}", arg.args
            target = out + ENTRY * offset, strides
            words += steps.entrywise(name, arg.shape, target, *map(self.places.__getitem__, given))
            sets = is_tiled
        return words

    def _guard(self, node: Node, flag: int, given: list[Operand]) -> list[int]:
        shape = node.args[0].shape
        words = steps.entrywise("copy", (), (flag, ()), (self._number(_ZERO), ()))
        words += steps.entrywise("guard", shape, (flag, (0,) * len(shape)), *given)
        return words + steps.verdict(flag, node.param)

    def _steps(self, node: Node, out: Operand) -> list[int]:
        kind = node.op
        if kind == "assemble":
            return self._assemble(node, out[0])
        given = [self.places[arg] for arg in node.args]
        if kind in ENTRYWISE:
            return steps.entrywise(kind, node.shape, out, *given)
        if isinstance(kind, np.ufunc):
            return steps.ufunc(node, out, *given)
        if kind == "view":
            return steps.entrywise("copy", node.shape, out, self._locate(node))
        if kind == "guard":
            return self._guard(node, out[0], given)
        if kind == "load":
            return steps.load(node, out)
        return steps.on_stacks(node, out, given, self._number(_ONE))

    def _computed_in_place(self, k: int) -> Node | None:
        """The node, if any, that can be computed straight into `OUT` for an output."""
        output, held = self.outputs[k], self._holder(self.outputs[k])
        is_dense = output is held or output.param == (0, c_strides(output.shape))
        is_due = self.stages[held] == 2 * k + 2 or (self.is_one_pass and held.level != FIXED)
        return (
            held
            if is_due and is_dense and held not in self.free and held.size == output.size
            else None
        )

    def _list(self, stage: int, ending: Any, kept: set[Node], direct: list[Any]) -> list[int]:
        words, places = list[int](), self.places
        for node in self.lists[stage]:
            if node in self.free:
                places[node] = self._locate(node)
            elif node not in self.fused:
                word = (
                    OUT if node in direct else self._claim(math.prod(node.shape), node not in kept)
                )
                out = word, c_strides(node.shape)
                words += self._steps(node, out)
                places[node] = out
                for held in ending.get(node, ()):
                    if held.size > 1:
                        self.spare.setdefault(_padded(held.size), []).append(places[held][0])
        if stage and stage % 2 == 0 and direct[stage // 2 - 1] is None:
            output = self.outputs[stage // 2 - 1]
            target = OUT, c_strides(output.shape)
            words += steps.entrywise("copy", output.shape, target, places[output])
        return words

    def compiled(self) -> Compiled:
        ending = self._last_readers()
        kept, direct = (
            set(ending.pop(None)),
            list(map(self._computed_in_place, range(len(self.outputs)))),
        )
        lists = [self._list(stage, ending, kept, direct) for stage in range(len(self.lists))]
        return Compiled(lists, list(map(float.fromhex, self.numbers)), self.room)


def compiled(outputs: Sequence[Node], guards: Sequence[Node], is_one_pass: bool) -> Compiled:
    """`is_one_pass` says that each call runs all lists up to its output's, the setup too, with `OUT`
    set for both of an output's lists. No output may then be computed from another."""
    return _Scheduler(outputs, guards, is_one_pass).compiled()


def setup_size(outputs: Sequence[Node]) -> int:
    """How many numbers are computed from the data alone."""
    fixed = (node for node in ancestry(outputs) if node.level == FIXED and node.op not in _FREE)
    return sum(max(node.size, *(arg.size for arg in node.args), 0) for node in fixed)
