"""Whether multiplying out a product would lose digits, judged at samples of all that it depends on.

(x − a)² = x² − 2ax + a² has a round-off of ε (|x| + |a|)², where the product as written has one of
ε |x − a| (|x| + |a|). Only ratios of such sizes are compared, so that no unit matters.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from romkit.equations.graph import OPERATIONS, Depends, Node
from romkit.inputs.arrays import Array, Indices, Mask, some_rows
from romkit.parametric.parameters import ParameterSpace

Span = tuple[float, float]
"""The least and the greatest value."""

_MOST_GROWTH = 1e6  # of the terms over their sum, which then keeps ten digits
_MOST_EXCESS = 100  # of the terms over the round-off that the formula has as written
_ROWS = 32  # of the box's probes that are sampled
_POINTS = 48  # that are sampled, besides those where some data are extreme
_NEARLY_ZERO = 1e-20  # a jet that is nothing beside an offset, and yet annuls no product
_ROUND_OFF = 1e-14
_UNIFORM = 1e-6  # the relative spread up to which a share is the same at all points
_UNUSUAL = 0.1  # of the median over the rows
_VANISHED = 1e-13  # the share of its terms below which a sum is zero


@dataclass(frozen=True, eq=False)
class Ranges:
    """What is known of a formula's arguments before any solve.

    variables: the box of θ, t and the table's columns.
    of_jet: from a jet's key to values that the solution is known to reach, or to None.
    """

    variables: ParameterSpace
    of_jet: Callable[[Any], Span | None] = lambda _: None

    @property
    def names(self) -> tuple[str, ...]:
        return self.variables.names


def span_of(values: Sequence[Any]) -> Span | None:
    """That of all the finite numbers in these arrays, if there are any."""
    flat = np.concatenate([[], *map(np.ravel, values)])
    flat = flat[np.isfinite(flat)]
    return (float(flat.min()), float(flat.max())) if len(flat) else None


class Samples:
    """The values of the parts of one formula, as arrays (rows of variables, points)."""

    def __init__(self, formula: Node, ranges: Ranges) -> None:
        self._formula = formula
        self._ranges = ranges
        self._values: dict[Node, Array] = {}
        self._round_offs: dict[Node, Array] = {}

    def growth(self, node: Node, summands: Sequence[Node]) -> float:
        """How many times a node's summands exceed the node, at the worst row."""
        with np.errstate(all="ignore"):
            ratios = _largest(self._size(summands)) / _largest(self._value(node))
        return float(np.max(ratios, initial=1.0, where=~np.isnan(ratios)))

    def cancels(self, product: Node, left: Sequence[Node], right: Sequence[Node]) -> bool:
        """Whether the products of these summands of its two factors would cancel."""
        if self._with_unknown_jets.issuperset(product.operands):
            return True  # the solution may well lie where both factors vanish
        with np.errstate(all="ignore"):
            sizes = self._size(left), self._size(right)
            expanded = _largest(sizes[0] * sizes[1])
            is_lost = expanded > _MOST_GROWTH * _largest(self._value(product))
            is_lost &= expanded > _MOST_EXCESS * _largest(self._round_off(product))
            for factor, size in zip(product.operands, sizes, strict=True):
                if Depends.JETS not in factor.depends:
                    is_lost &= ~_is_near_a_zero(abs(self._value(factor)) / size)
        return bool(is_lost.any())

    def _size(self, summands: Sequence[Node]) -> Array:
        return np.asarray(sum(abs(self._value(each)) for each in summands))

    def _value(self, node: Node) -> Array:
        return self._evaluated(node, self._rows, self._values)

    def _round_off(self, node: Node) -> Array:
        """To first order and in units of ε, that of a node's sums and products as written."""
        found = self._round_offs
        for each in _missing(node, found):
            if each.operation in ("+", "-"):
                found[each] = found[each.operands[0]] + found[each.operands[1]]
            elif each.operation == "*":
                a, b = each.operands
                found[each] = np.maximum(
                    found[a] * abs(self._value(b)), abs(self._value(a)) * found[b]
                )
            elif each.operation == "/":
                found[each] = found[each.operands[0]] / abs(self._value(each.operands[1]))
            else:
                found[each] = abs(self._value(each))
        return found[node]

    def _evaluated(self, node: Node, rows: Array, known: dict[Node, Array]) -> Array:
        for each in _missing(node, known):
            if each.operands:
                known[each] = OPERATIONS[each.operation](*(known[own] for own in each.operands))
            else:
                shape = len(rows), len(self._points)
                known[each] = np.broadcast_to(self._leaf(each, rows), shape)
        return known[node]

    def _leaf(self, leaf: Node, rows: Array) -> Any:
        if leaf.operation == "variable":
            return rows[:, [leaf.value]]
        if leaf.operation == "data":
            return leaf.value[self._points]
        if leaf.operation == "jet":
            low, high = self._ranges.of_jet(leaf.value) or (0.0, 0.0)
            shares = np.random.default_rng(len(self._values)).random(len(self._points))
            return low + (high - low) * shares if low or high else _NEARLY_ZERO * (1 + shares)
        return leaf.value

    @cached_property
    def _with_unknown_jets(self) -> set[Node]:
        found: set[Node] = set()
        for node in self._formula.ordered():
            is_unknown = node.operation == "jet" and self._ranges.of_jet(node.value) is None
            if is_unknown or not found.isdisjoint(node.operands):
                found.add(node)
        return found

    @cached_property
    def _points(self) -> Indices:
        data = [each.value for each in self._formula.ordered() if each.operation == "data"]
        if not data:
            return np.arange(_POINTS)
        extremes = [find(each) for each in data for find in (np.argmin, np.argmax)]
        spread = np.arange(len(data[0]))[some_rows(len(data[0]), _POINTS)]
        return np.concatenate([np.resize(spread, _POINTS), np.unique(extremes)])

    @cached_property
    def _rows(self) -> Array:
        """The box's probes, and rows at which a sum such as x − a passes through zero."""
        box = self._ranges.variables
        probes = box.probes()
        probes = np.vstack([box.low, box.high, probes[some_rows(len(probes), _ROWS)]])
        at_probes: dict[Node, Array] = {}
        rows = [probes]
        for node in self._formula.ordered():
            if node.operation in ("+", "-") and node.depends == Depends.VARIABLES | Depends.DATA:
                means = self._evaluated(node, probes, at_probes).mean(axis=1)
                if (means < 0).any() and (means > 0).any():
                    with suppress(ValueError):  # it is not defined all the way
                        rows.append(self._root(node, probes[means < 0][0], probes[means > 0][0]))
        return np.vstack(rows)

    def _root(self, node: Node, below: Array, above: Array) -> Array:
        """The row between these two at which a node's mean over the points is zero."""
        from scipy.optimize import brentq

        def mean(share: float) -> float:
            return float(self._evaluated(node, (below + share * (above - below))[None], {}).mean())

        return np.asarray(below + brentq(mean, 0, 1, xtol=_ROUND_OFF, disp=False) * (above - below))


def _missing(node: Node, known: Container[Node]) -> Iterator[Node]:
    """Those at or below a node that are not known, operands first. The caller makes each known."""
    pending = [node]
    while pending:
        if pending[-1] in known:
            pending.pop()
        elif below := [each for each in pending[-1].operands if each not in known]:
            pending += below
        else:
            yield pending.pop()


def _is_near_a_zero(shares: Array) -> Mask:
    """The rows at which a sum, given as a share of its terms, vanishes at all points alike.

    So does a x − b x near a = b, where it is nothing beside its usual size and has no digits to lose.
    """
    largest = _largest(shares)
    is_uniform = _largest(largest[:, None] - shares) <= _UNIFORM * largest
    return np.asarray(
        (largest <= _VANISHED) | (is_uniform & (largest < _UNUSUAL * np.median(largest)))
    )


def _largest(values: Array) -> Array:
    """For each row, over the points at which they are defined."""
    return np.asarray(np.max(abs(values), axis=1, initial=0.0, where=np.isfinite(values)))
