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
_LINE = 8  # numbers in a cache line, on which arrays start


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


def _holder(node: Node) -> Node:
    while node.op == "view" or node.op == "custom":
        node = node.args[0]
    return node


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


class _Scheduler:
    """List 0 is the setup. Output k has the lists 2 k + 1 and 2 k + 2."""

    def __init__(self, outputs: Sequence[Node], guards: Sequence[Node]) -> None:
        self.stages: dict[Node, int] = {}
        self.lists: list[list[Node]] = [[] for _ in range(2 * len(outputs) + 1)]
        for k, output in enumerate(outputs):
            for node in _needed([output, *(() if k else guards)], self.stages):
                stage = 0 if node.level == FIXED else 2 * k + 1 + (node.level == ALONG)
                self.stages[node] = stage
                self.lists[stage].append(node)
        self.outputs, self.fused = outputs, self._fusable(outputs)
        self.places: dict[Node, Operand] = {}
        self.numbers: dict[str, int] = {}
        self.room, self.free = 0, dict[int, list[int]]()

    def _fusable(self, outputs: Sequence[Node]) -> set[Node]:
        """The products that only a sum reads, which therefore need not be formed."""
        uses = Counter(itertools.chain(outputs, *(node.args for node in self.stages)))
        sums = (node for node in self.stages if node.op == "assemble")
        return {
            arg
            for node in sums
            for arg in node.args
            if arg.op in ("mul", "scale")
            and uses[arg] == 1
            and self.stages[arg] == self.stages[node]
        }

    def _reads(self, node: Node) -> Sequence[Node]:
        if node.op != "assemble":
            return node.args
        return [a for arg in node.args for a in (arg.args if arg in self.fused else (arg,))]

    def _last_readers(self) -> dict[Node, list[Node]]:
        """The arrays that each node is the last to read. One that another list reads is kept."""
        last: dict[Node, Node | None] = {_holder(output): None for output in self.outputs}
        for node, stage in self.stages.items():
            if node.op not in _FREE and node not in self.fused:
                for arg in self._reads(node):
                    held = _holder(arg)
                    if held.shape and held.op not in _FREE and last.get(held, node) is not None:
                        last[held] = node if self.stages[held] == stage else None
        ending: dict[Any, list[Node]] = {}
        for held, reader in last.items():
            ending.setdefault(reader, []).append(held)
        return ending

    def _number(self, text: str) -> int:
        return NUMBERS + ENTRY * self.numbers.setdefault(text, len(self.numbers))

    def _claim(self, size: int, may_reuse: bool) -> int:
        if size > 1:
            size = -(-size // _LINE) * _LINE
            if may_reuse and self.free.get(size):
                return self.free[size].pop()
            self.room = -(-self.room // _LINE) * _LINE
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
        words, first, (offset, strides) = [], node.args[0], node.param[0]
        covers = offset == 0 and first.size == node.size and strides == c_strides(first.shape)
        if not covers:
            zero = self._number((0.0).hex()), (0,)
            words = steps.entrywise("copy", (node.size,), (out, (1,)), zero)
        for (offset, strides), arg in zip(node.param, node.args):
            is_fused = arg in self.fused
            name = (
                ("copy" if covers else "add_to") if not is_fused else "add_" * (not covers) + arg.op
            )
            given = map(self.places.__getitem__, arg.args if is_fused else (arg,))
            words += steps.entrywise(name, arg.shape, (out + ENTRY * offset, strides), *given)
            covers = False
        return words

    def _guard(self, node: Node, flag: int) -> list[int]:
        shape, given = node.args[0].shape, map(self.places.__getitem__, node.args)
        words = steps.entrywise("copy", (), (flag, ()), (self._number((0.0).hex()), ()))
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
        if kind == "guard":
            return self._guard(node, out[0])
        if kind == "load":
            return steps.load(node, out)
        return steps.on_stacks(node, out, given, self._number((1.0).hex()))

    def _place_of_output(self, stage: int) -> Node | None:
        """The node, if any, that can be computed straight into `OUT`."""
        output = self.outputs[stage // 2 - 1]
        held = _holder(output)
        is_dense = output.op != "view" or output.param == (0, c_strides(output.shape))
        is_own = self.stages[held] == stage and held.op not in _FREE
        return held if is_own and is_dense and held.size == output.size else None

    def compiled(self) -> Compiled:
        ending, lists, places = self._last_readers(), [], self.places
        lasting = set(ending.pop(None, ()))  # type: ignore[call-overload]
        for stage, nodes in enumerate(self.lists):
            words: list[int] = []
            ends_output = stage > 0 and stage % 2 == 0
            direct = self._place_of_output(stage) if ends_output else None
            for node in nodes:
                if node.op in _FREE:
                    places[node] = self._locate(node)
                elif node not in self.fused:
                    shape = node.shape
                    word = (
                        OUT
                        if node is direct
                        else self._claim(math.prod(shape), node not in lasting)
                    )
                    places[node] = out = word, c_strides(shape)
                    words += self._steps(node, out)
                    for held in ending.get(node, ()):
                        if held.size > 1:
                            size = -(-held.size // _LINE) * _LINE
                            self.free.setdefault(size, []).append(places[held][0])
            if ends_output and direct is None:
                output = self.outputs[stage // 2 - 1]
                target = OUT, c_strides(output.shape)
                words += steps.entrywise("copy", output.shape, target, places[output])
            lists.append(words)
        return Compiled(lists, list(map(float.fromhex, self.numbers)), self.room)


def compiled(outputs: Sequence[Node], guards: Sequence[Node]) -> Compiled:
    return _Scheduler(outputs, guards).compiled()


def setup_size(outputs: Sequence[Node]) -> int:
    """How many numbers are computed from the data alone."""
    fixed = (node for node in ancestry(outputs) if node.level == FIXED and node.op not in _FREE)
    return sum(max(node.size, *(arg.size for arg in node.args), 0) for node in fixed)
