"""Estimates the remaining passes of a long loop from those that a forecast has run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eisacq.arrays import FloatArray
from eisacq.plan.tree import Block, Branch, Leaf, Node, walk

_LEAST_TREND_PASSES = 3
_STEADY_PASSES, _LEAST_STEADY_COUNT = 8, 42
_DURATION, _CHARGED, _DISCHARGED = 0, 3, 4


class Pass(NamedTuple):
    """The end of one pass."""

    totals: FloatArray
    margin: float
    """How far the two sides of the loop's `until` were apart, or NaN."""


def longest_period(block: Block) -> int:
    """After this many passes, each of its `every` branches has been taken."""

    def periods(nodes: Sequence[Node]) -> list[int]:
        inner = [node for node in nodes if not (isinstance(node, Block) and node.is_loop)]
        own = [node.period for node in inner if isinstance(node, Branch)]
        return own + [period for node in inner for body in node.bodies for period in periods(body)]

    return max(periods(block.body), default=1)


def is_steady(block: Block, passes: Sequence[Pass]) -> bool:
    """Whether its passes are all written alike, and the last brought the cell back to where it began."""
    if (
        len(passes) != _STEADY_PASSES
        or block.count < _LEAST_STEADY_COUNT
        or block.until
        or block.axes
        or block.is_daily
    ):
        return False
    if not all(
        isinstance(node, Leaf) and not node.variables and not node.formulas for node in walk(block.body)
    ):
        return False
    last, before = passes[-1].totals - passes[-2].totals, passes[-2].totals - passes[-3].totals
    is_balanced = abs(last[_CHARGED] - last[_DISCHARGED]) <= 0.002 * last[_CHARGED]
    return bool(is_balanced and abs(last[_DURATION] - before[_DURATION]) <= 0.002 * last[_DURATION])


def estimate_the_rest(block: Block, passes: Sequence[Pass], n_left: int) -> FloatArray:
    """What the passes that are left add to the totals. They shorten as the cell ages."""
    n_left = min(n_left, _passes_until_met(passes))
    each: FloatArray = np.diff([one.totals for one in passes], axis=0)
    if (period := min(longest_period(block), len(each))) > 1:
        mean: FloatArray = each[-period:].mean(axis=0)
        return n_left * mean
    last: FloatArray = each[-1]
    span = (len(each) - 1) // 2
    if span < _LEAST_TREND_PASSES or block.axes or block.is_daily:
        return n_left * last
    trend = (last - each[-1 - span]) / span
    faded: FloatArray = np.clip(last + trend * (n_left + 1) / 2, last / 2, last)
    return n_left * faded


def _passes_until_met(passes: Sequence[Pass]) -> int:
    """If the two sides of `until` go on closing as they have in the later half of the passes."""
    span = max((len(passes) - 1) // 2, 1)
    now, before = passes[-1].margin, passes[-1 - span].margin
    closing = (abs(before) - abs(now)) / span
    return math.ceil(abs(now) / closing) if closing > 1e-9 * abs(now) and now * before > 0 else 2**62
