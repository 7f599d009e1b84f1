"""Where each box stands in its rank, in Brandes and Köpf's way, which keeps long edges straight.

Boxes are lined up into upright blocks and packed, once from each corner. The four are then averaged.
"""

from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import pairwise, product
from statistics import median

_GAP, _THIN_GAP = 28, 18


@dataclass(eq=False, slots=True)
class Box:
    width: float = 0
    height: float = 0
    margin: float = 0  # on its right, for what is drawn beside it
    x: float = 0  # of its centre
    y: float = 0
    rank: int = 0
    band: float = 0  # the height of its rank
    is_node: bool = False
    above: list["Box"] = field(default_factory=list)
    below: list["Box"] = field(default_factory=list)


def place(ranks: list[list[Box]]) -> None:
    yielding = _crossing_a_long_edge(ranks)
    packings = []
    for down, right in product((1, -1), repeat=2):
        turned = [rank[::right] for rank in ranks[::down]]
        roots = _blocks(turned, "above" if down == 1 else "below", yielding)
        packings.append({box: right * x for box, x in _packed(turned, roots, right).items()})
    narrowest = min(packings, key=lambda xs: max(xs.values()) - min(xs.values()))
    shifts = [
        side(narrowest.values()) - side(xs.values())
        for xs, side in zip(packings, (min, max, min, max), strict=True)
    ]
    for box in narrowest:
        box.x = median(xs[box] + shift for xs, shift in zip(packings, shifts, strict=True))


def _crossing_a_long_edge(ranks: list[list[Box]]) -> set[frozenset[Box]]:
    """The pieces of edges that are not lined up, so that the long one can be."""
    found = set()
    for upper, lower in pairwise(ranks):
        at = {box: index for index, box in enumerate(upper)}
        pieces = [
            (at[one], index, one, box) for index, box in enumerate(lower) for one in box.above
        ]
        long = [
            (top, bottom) for top, bottom, one, box in pieces if not (one.is_node or box.is_node)
        ]
        for top, bottom, one, box in pieces:
            if (one.is_node or box.is_node) and any((top - a) * (bottom - b) < 0 for a, b in long):
                found.add(frozenset((one, box)))
    return found


def _blocks(ranks: list[list[Box]], side: str, yielding: set[frozenset[Box]]) -> dict[Box, Box]:
    """Each box joins the block of its middle neighbour, unless two blocks would then cross."""
    at = {box: index for rank in ranks for index, box in enumerate(rank)}
    roots = {box: box for box in at}
    for rank in ranks:
        last = -1
        for box in rank:
            near = sorted(getattr(box, side), key=at.__getitem__)
            for other in near[(len(near) - 1) // 2 : len(near) // 2 + 1]:
                if at[other] > last and frozenset((other, box)) not in yielding:
                    roots[box], last = roots[other], at[other]
                    break
    return roots


def _packed(ranks: list[list[Box]], roots: dict[Box, Box], right: int) -> dict[Box, float]:
    before: dict[Box, dict[Box, float]] = {root: {} for root in roots.values()}
    after: dict[Box, dict[Box, float]] = {root: {} for root in before}
    for rank in ranks:
        for first, second in pairwise(rank):
            one, other = roots[first], roots[second]
            gap = max(_distance(*(first, second)[::right]), after[one].get(other, 0))
            before[other][one] = after[one][other] = gap
    order, xs = list(TopologicalSorter(before).static_order()), dict[Box, float]()
    for root in order:
        xs[root] = max((xs[one] + gap for one, gap in before[root].items()), default=0)
    for root in reversed(order):  # closes the gaps that packing from one side has left
        xs[root] = min((xs[other] - gap for other, gap in after[root].items()), default=xs[root])
    return {box: xs[root] for box, root in roots.items()}


def _distance(left: Box, right: Box) -> float:
    gap = _GAP if left.width and right.width else _THIN_GAP
    return left.width / 2 + left.margin + gap + right.width / 2
