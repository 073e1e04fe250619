"""From a graph to a program: when each node is computed, and where it is kept."""

import ctypes
import math
from array import array
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from rgeo._native.memory import in_ctypes
from rgeo._tape import encoding
from rgeo._tape.encoding import ENTRY, Operand
from rgeo._tape.graph import ALONG, FIXED, Node, ancestry, c_strides
from rgeo._tape.machine import DATA, NUMBERS, OUT, WORK, Program
from rgeo._tape.operations import ENTRYWISE

_FREE = {"view", "custom", "constant", "input", "datum"}  # they take no step
_ZERO, _ONE = (0.0).hex(), (1.0).hex()
_LINE = 8  # numbers in a cache line, on which large arrays start
_SMALL = 16  # numbers, up to which room is not used again, which spares long loops the bookkeeping
_MOST_SPREAD = 1024  # entries of data that are broadcast once for all, as flat loops are quickest


class Compiled:
    """A `Program`, and all that it points to."""

    def __init__(self, code: array, starts: list[int], numbers: list[float], room: int) -> None:
        self._code, self._numbers = np.array(code, np.intp), np.array(numbers)
        self._starts = self._code.ctypes.data + 8 * np.array(starts, np.intp)
        self.record = in_ctypes(Program)(
            room=room,
            numbers=self._numbers.ctypes.data,
            setup=int(self._starts[0]),
            lists=self._starts.ctypes.data + 8,
        )
        self.address, self.has_branches = ctypes.addressof(self.record), False


def _is_tiled(node: Node) -> bool:
    """Whether the pieces of a sum lie end to end and fill it, so that none need be added."""
    end = 0
    for (offset, strides), shape in sorted(zip(node.param, [arg.shape for arg in node.args])):
        if offset != end or strides != c_strides(shape):
            return False
        end += math.prod(shape)
    return end == node.size


def _is_worth_spreading(node: Node) -> bool:
    strides = node.param[1]
    repeats = any(n > 1 and not stride for n, stride in zip(node.shape, strides))
    return repeats and any(strides) and node.size <= _MOST_SPREAD


def _padded(size: int) -> int:
    return -(-size // _LINE) * _LINE


class _Scheduler:
    """List 0 is the setup. Output k has the lists 2 k + 1 and 2 k + 2.

    Long loops make many small nodes, so what is known of each is kept in the node itself.
    """

    def __init__(self, outputs: Sequence[Node], guards: Sequence[Node], is_one_pass: bool) -> None:
        self.lists: list[list[Node]] = [[] for _ in range(2 * len(outputs) + 1)]
        self.outputs, self.is_one_pass = outputs, is_one_pass
        for k, output in enumerate(outputs):
            self._enlist([output, *(() if k else guards)], 2 * k + 1)
        views = (node for node in self.lists[0] if node.op == "view" and not is_one_pass)
        self.spread = {node for node in views if _is_worth_spreading(node)}
        self.tiled, self.fused = set[Node](), set[Node]()
        for node in (node for nodes in self.lists for node in nodes if node.op == "assemble"):
            self._fuse(node)
        self.code, self.numbers = array("q"), dict[str, int]()
        self.room, self.spare = 0, dict[int, list[int]]()

    def _enlist(self, roots: list[Node], stage: int) -> None:
        """What these need and no list has, but for what only a custom rule refers to."""
        found = []
        while roots:
            node = roots.pop()
            node.uses += 1
            if node.uses == 1:
                found.append(node)
                roots += node.args[:1] if node.op == "custom" else node.args
        found.sort(key=attrgetter("index"))
        for node in found:
            node.stage = node.level and stage + (node.level == ALONG)
            self.lists[node.stage].append(node)

    def _fuse(self, node: Node) -> None:
        """Pieces that only this sum reads are computed straight into it."""
        if _is_tiled(node):
            self.tiled.add(node)
        kinds = ENTRYWISE if node in self.tiled else ("mul", "scale")
        for arg in node.args:
            if arg.uses == 1 and arg.op in kinds and arg.stage == node.stage:
                self.fused.add(arg)

    def _is_free(self, node: Node) -> bool:
        return node.op in _FREE and node not in self.spread

    def _holder(self, node: Node) -> Node:
        while node.args and self._is_free(node):
            node = node.args[0]
        return node

    def _last_readers(self) -> dict[Node | None, list[Node]]:
        """The large arrays that each node is the last to read. Under None are those that are kept,
        because another list reads them."""
        last: dict[Node, Node | None] = {self._holder(output): None for output in self.outputs}
        nodes = [node for nodes in self.lists for node in nodes]
        large = {node for node in nodes if node.shape and math.prod(node.shape) > _SMALL}
        large = {node for node in large if not self._is_free(node)}
        if sum(node.size for node in large) < _SMALL * len(nodes):  # the code itself is larger
            return {None: [*last, *large]}
        for node in nodes:
            if not (self._is_free(node) or node in self.fused):
                reads = (
                    a for arg in node.args for a in (arg.args if arg in self.fused else (arg,))
                )
                for held in map(self._holder, reads):
                    if held in large and last.get(held, node) is not None:
                        last[held] = node if held.stage == node.stage else None
        ending: dict[Node | None, list[Node]] = {}
        for held, reader in last.items():
            ending.setdefault(reader, []).append(held)
        return ending

    def _number(self, text: str) -> int:
        return NUMBERS + ENTRY * self.numbers.setdefault(text, len(self.numbers))

    def _claim(self, size: int, may_reuse: bool) -> int:
        size = _padded(size)
        if may_reuse and self.spare.get(size):
            return self.spare[size].pop()
        self.room = _padded(self.room) + size
        return WORK + ENTRY * (self.room - size)

    def _locate(self, node: Node) -> Operand:
        kind = node.op
        if kind == "view":
            return node.args[0].place[0] + ENTRY * node.param[0], node.param[1]
        if kind == "constant":
            return self._number(node.param), (0,) * len(node.shape)
        if kind == "custom":
            return node.args[0].place
        return node.param[0] if kind == "input" else DATA + node.param, c_strides(node.shape)

    def _assemble(self, node: Node, out: int) -> list[int]:
        words, first, is_tiled = [], node.args[0], node in self.tiled
        covers = first.size == node.size and node.param[0] == (0, c_strides(first.shape))
        if not (sets := is_tiled or covers):
            zero = self._number(_ZERO), (0,)
            words = encoding.entrywise("copy", (node.size,), (out, (1,)), zero)
        for (offset, strides), arg in zip(node.param, node.args):
            names = (arg.op, f"add_{arg.op}") if arg in self.fused else ("copy", "add_to")
            given = [a.place for a in (arg.args if arg in self.fused else (arg,))]
            target = out + ENTRY * offset, strides
            words += encoding.entrywise(names[not sets], arg.shape, target, *given)
            sets = is_tiled
        return words

    def _guard(self, node: Node, flag: int, given: list[Operand]) -> list[int]:
        shape = node.args[0].shape
        words = encoding.entrywise("copy", (), (flag, ()), (self._number(_ZERO), ()))
        words += encoding.entrywise("guard", shape, (flag, (0,) * len(shape)), *given)
        return words + encoding.verdict(flag, node.param)

    def _steps(self, node: Node, out: Operand) -> list[int]:
        kind = node.op
        if kind == "assemble":
            return self._assemble(node, out[0])
        given = [arg.place for arg in node.args]
        if kind in ENTRYWISE:
            return encoding.entrywise(kind, node.shape, out, *given)
        if isinstance(kind, np.ufunc):
            return encoding.ufunc(node, out, *given)
        if kind == "view":
            return encoding.entrywise("copy", node.shape, out, self._locate(node))
        if kind == "guard":
            return self._guard(node, out[0], given)
        if kind == "load":
            return encoding.load(node, out)
        return encoding.on_stacks(node, out, given, self._number(_ONE))

    def _computed_in_place(self, k: int) -> Node | None:
        """The node, if any, that can be computed straight into `OUT` for an output."""
        output, held = self.outputs[k], self._holder(self.outputs[k])
        is_dense = output is held or output.param == (0, c_strides(output.shape))
        is_due = held.stage == 2 * k + 2 or (self.is_one_pass and held.level != FIXED)
        is_whole = is_dense and held.size == output.size
        return held if is_due and is_whole and not self._is_free(held) else None

    def _write(self, nodes: list[Node], ending: dict, kept: set[Node], direct: set) -> None:
        extend, fused, spread = self.code.extend, self.fused, self.spread
        for node in nodes:
            if node.op in _FREE and node not in spread:
                node.place = self._locate(node)
            elif node not in fused:
                shape = node.shape
                size = math.prod(shape)
                if node in direct:
                    word = OUT
                elif size > _SMALL:
                    word = self._claim(size, node not in kept)
                else:
                    word, self.room = WORK + ENTRY * self.room, self.room + size
                node.place = word, c_strides(shape)
                extend(self._steps(node, node.place))
                for held in ending.get(node, ()):
                    self.spare.setdefault(_padded(held.size), []).append(held.place[0])

    def compiled(self) -> Compiled:
        ending, starts = self._last_readers(), []
        kept = set(ending.pop(None))
        direct = list(map(self._computed_in_place, range(len(self.outputs))))
        for stage, nodes in enumerate(self.lists):
            starts.append(len(self.code))
            self._write(nodes, ending, kept, set(direct))
            if stage and stage % 2 == 0 and direct[stage // 2 - 1] is None:
                output = self.outputs[stage // 2 - 1]
                target = OUT, c_strides(output.shape)
                self.code.extend(encoding.entrywise("copy", output.shape, target, output.place))
            self.code.append(0)
        return Compiled(self.code, starts, list(map(float.fromhex, self.numbers)), self.room)


def compiled(outputs: Sequence[Node], guards: Sequence[Node], is_one_pass: bool) -> Compiled:
    """It uses up the graph. `is_one_pass` says that each call runs all lists up to its output's,
    the setup too, with `OUT` set for both of an output's lists. No output may then be computed from
    another."""
    return _Scheduler(outputs, guards, is_one_pass).compiled()


def setup_size(outputs: Sequence[Node]) -> int:
    """How many numbers are computed from the data alone."""
    fixed = (node for node in ancestry(outputs) if node.level == FIXED and node.op not in _FREE)
    return sum(max(node.size, *(arg.size for arg in node.args), 0) for node in fixed)
