"""The exact nearest neighbours of points in space, summed up as distances and moments.

A k-d tree is cut across the longest side of its boxes. The points of one leaf then search it together,
since they need the same few leaves. Each loop over them has no branch, so that it compiles to vector code.
"""

from typing import NamedTuple

import numpy as np

from tomosar_plugin.records.arrays import Flags, Floats, Integers
from tomosar_plugin.signal.kernel import ZERO, allocator, inlined, kernel

NEIGHBOURS = 16

_LEAF = 16
"""The most points in a leaf."""
_SMALL_NODE, _CUTS_TRIED = 8 * _LEAF, 4

# Each point of the searching leaf has a column in one flat table. These are where its rows start.
_X, _Y, _Z, _TIES = (_LEAF * row for row in range(4))
_SUMS = 4 * _LEAF
"""Nine rows: the sums of x, y, z, xx, yy, zz, xy, xz and yz over the neighbours, from the point."""
_LEAST = 13 * _LEAF
"""The least squared distances so far, ascending. The first is that to the point itself."""
_REACH = _LEAST + NEIGHBOURS * _LEAF


class _Tree(NamedTuple):
    """Points in the order of the leaves, (points, 3), each with its row of the result, or else -1.

    A node has its box, (2, 3), and its span: the first point, the end, and its first child or else 0.
    """

    places: Floats
    rows: Integers
    boxes: Floats
    spans: Integers


def neighbourhoods(places: Floats, chosen: Flags) -> Floats:
    """Describe the `NEIGHBOURS` nearest of each chosen point, among more than that many finite places.

    Returns:
        Eleven numbers for each chosen point. They are the distance to the nearest and the mean to all; their
        centroid as seen from the point; and their sums of xx, yy, zz, xy, xz and yz about that centroid.
    """
    rows, found = np.where(chosen, np.cumsum(chosen) - 1, -1), np.empty((np.count_nonzero(chosen), 11))
    _search(np.array(places, float, order="C"), rows, found, _LEAF)
    return found


@inlined
def _enclose(tree: _Tree, node: int, first: int, end: int) -> None:
    places = tree.places
    west = south = bottom = np.inf
    east = north = top = -np.inf
    for point in range(np.uintp(first), np.uintp(end)):
        x, y, z = places[point, 0], places[point, 1], places[point, 2]
        west, south, bottom = _lesser(west, x), _lesser(south, y), _lesser(bottom, z)
        east, north, top = _greater(east, x), _greater(north, y), _greater(top, z)
    box, span = tree.boxes[node], tree.spans[node]
    box[0, 0], box[0, 1], box[0, 2], box[1, 0], box[1, 1], box[1, 2] = west, south, bottom, east, north, top
    span[0], span[1], span[2] = first, end, 0


@inlined
def _lesser(one: float, other: float) -> float:
    return one if one < other else other


@inlined
def _greater(one: float, other: float) -> float:
    return one if one > other else other


@inlined
def _partition(tree: _Tree, first: int, end: int, axis: int, cut: float) -> int:
    """Move the points below a cut to the front, and return where they end."""
    places, rows, front = tree.places, tree.rows, np.uintp(first)
    for point in range(np.uintp(first), np.uintp(end)):
        below = places[point, np.uintp(axis)] < cut
        for each in range(3):
            places[point, each], places[front, each] = places[front, each], places[point, each]
        rows[point], rows[front] = rows[front], rows[point]
        front += np.uintp(below)
    return int(np.intp(front))


@inlined
def _split(tree: _Tree, first: int, end: int, axis: int, low: float, high: float) -> int:
    """Part a node's points, and return where. A small node is cut so that it makes few and full leaves.

    Any split gives the right neighbours, since each child's box is drawn around its points.
    """
    if end - first > _SMALL_NODE:
        split = _partition(tree, first, end, axis, (low + high) / 2)
        return split if first < split < end else (first + end) // 2
    leaves = -((first - end) // _LEAF)
    earliest, latest = end - (leaves - leaves // 2) * _LEAF, first + leaves // 2 * _LEAF
    for _ in range(_CUTS_TRIED):
        cut = low + (high - low) * ((earliest + latest) / 2 - first) / (end - first)
        split = _partition(tree, first, end, axis, cut)
        if split < earliest:
            first, low = split, cut
        elif split > latest:
            end, high = split, cut
        else:
            break
    return min(max(split, earliest), latest)


@allocator
def _planted(places: Floats, rows: Integers) -> _Tree:
    """Return the tree of places. They and their rows are reordered."""
    count = len(places)
    tree = _Tree(places, rows, np.empty((2 * count, 2, 3)), np.empty((2 * count, 3), np.intp))
    _enclose(tree, ZERO, ZERO, count)
    waiting, nodes = [0], 1
    while waiting:
        node = waiting.pop()
        first, end, box, axis = tree.spans[node, 0], tree.spans[node, 1], tree.boxes[node], 0
        for other in (1, 2):
            if box[1, other] - box[0, other] > box[1, axis] - box[0, axis]:
                axis = other
        if end - first > _LEAF:
            split = _split(tree, first, end, axis, box[0, axis], box[1, axis])
            _enclose(tree, nodes, first, split)
            _enclose(tree, nodes + 1, split, end)
            tree.spans[node, 2] = nodes
            waiting.append(nodes)
            waiting.append(nodes + 1)
            nodes += 2
    return _Tree(places, rows, tree.boxes[:nodes], tree.spans[:nodes])


@inlined
def _gap(box: Floats, x: float, y: float, z: float) -> float:
    """Return the squared distance of a place from a box."""
    x = _greater(_greater(box[0, 0] - x, x - box[1, 0]), 0.0)
    y = _greater(_greater(box[0, 1] - y, y - box[1, 1]), 0.0)
    z = _greater(_greater(box[0, 2] - z, z - box[1, 2]), 0.0)
    return x * x + y * y + z * z


@inlined
def _reaches(table: Floats, width: int, box: Floats) -> bool:
    """Return whether a box may hold a nearer neighbour for any column."""
    count = 0
    for at in range(width):
        count += _gap(box, table[_X + at], table[_Y + at], table[_Z + at]) < table[_REACH + at]
    return count > 0


@inlined
def _offer(table: Floats, width: int, x: float, y: float, z: float) -> None:
    """Sort a place's squared distance into each column's least."""
    for at in range(width):
        east, north, up = x - table[_X + at], y - table[_Y + at], z - table[_Z + at]
        squared = east * east + north * north + up * up
        # The ranks are written out, since a loop within would keep this one from becoming vector code.
        before = _sift(table, _LEAST + at, squared, 0.0)
        before = _sift_four(table, _LEAST + _LEAF + at, squared, before)
        before = _sift_four(table, _LEAST + 5 * _LEAF + at, squared, before)
        before = _sift_four(table, _LEAST + 9 * _LEAF + at, squared, before)
        _sift_four(table, _LEAST + 13 * _LEAF + at, squared, before)


@inlined
def _sift(table: Floats, cell: int, value: float, before: float) -> float:
    """Do one rank of inserting a value, given what the rank before held. Return what this one held."""
    held: float = table[cell]
    table[cell] = _greater(before, _lesser(held, value))
    return held


@inlined
def _sift_four(table: Floats, cell: int, value: float, before: float) -> float:
    before = _sift(table, cell + _LEAF, value, _sift(table, cell, value, before))
    return _sift(table, cell + 3 * _LEAF, value, _sift(table, cell + 2 * _LEAF, value, before))


@inlined
def _add(table: Floats, width: int, x: float, y: float, z: float) -> None:
    """Add a place to the sums of the columns whose neighbour it is. Of those tied for last, the first are."""
    for at in range(width):
        east, north, up = x - table[_X + at], y - table[_Y + at], z - table[_Z + at]
        squared = east * east + north * north + up * up
        tied = (squared == table[_REACH + at]) & (table[_TIES + at] > 0)
        table[_TIES + at] -= np.float64(tied)
        weight = 1.0 if tied | (squared < table[_REACH + at]) else 0.0
        east, north, up = weight * east, weight * north, weight * up
        table[_SUMS + at] += east
        table[_SUMS + _LEAF + at] += north
        table[_SUMS + 2 * _LEAF + at] += up
        table[_SUMS + 3 * _LEAF + at] += east * east
        table[_SUMS + 4 * _LEAF + at] += north * north
        table[_SUMS + 5 * _LEAF + at] += up * up
        table[_SUMS + 6 * _LEAF + at] += east * north
        table[_SUMS + 7 * _LEAF + at] += east * up
        table[_SUMS + 8 * _LEAF + at] += north * up


@inlined
def _find(tree: _Tree, table: Floats, width: int, waiting: Integers, offered: Integers) -> int:
    """Fill the columns' least distances. Return how many places were offered, which `offered` lists."""
    waiting[0] = count = 0
    depth = 1
    x, y, z = table[_X:_Y].mean(), table[_Y:_Z].mean(), table[_Z:_TIES].mean()
    while depth:
        depth -= 1
        node = waiting[depth]
        if not _reaches(table, width, tree.boxes[node]):
            continue
        child = tree.spans[node, 2]
        if child:
            second_nearer = _gap(tree.boxes[child + 1], x, y, z) < _gap(tree.boxes[child], x, y, z)
            waiting[depth], waiting[depth + 1] = child + 1 - second_nearer, child + second_nearer
            depth += 2
            continue
        for point in range(np.uintp(tree.spans[node, 0]), np.uintp(tree.spans[node, 1])):
            place = tree.places[point]
            if _wanted(table, width, place[0], place[1], place[2]):
                _offer(table, width, place[0], place[1], place[2])
                offered[count] = point
                count += 1
    return count


@inlined
def _wanted(table: Floats, width: int, x: float, y: float, z: float) -> bool:
    """Return whether a place is a nearer neighbour for any column."""
    count = 0
    for at in range(width):
        east, north, up = x - table[_X + at], y - table[_Y + at], z - table[_Z + at]
        count += east * east + north * north + up * up < table[_REACH + at]
    return count > 0


@inlined
def _summarise(table: Floats, at: int, found: Floats) -> None:
    """Fill a row of the result from a column whose distances are no longer squared."""
    total = 0.0
    for rank in range(1, NEIGHBOURS + 1):
        total += table[_LEAST + rank * _LEAF + at]
    found[0], found[1] = table[_LEAST + _LEAF + at], total / NEIGHBOURS
    for axis in range(3):
        found[2 + axis] = table[_SUMS + axis * _LEAF + at] / NEIGHBOURS
    x, y, z = found[2], found[3], found[4]
    for row, product in enumerate((x * x, y * y, z * z, x * y, x * z, y * z), 3):
        found[2 + row] = table[_SUMS + row * _LEAF + at] - NEIGHBOURS * product


@allocator
def _aligned(size: int) -> Floats:
    """Return an array that starts on a line of the cache, so that no vector straddles two."""
    spare = np.empty(size + 8)
    first = -np.intp(spare.ctypes.data) % 64 // 8
    return spare[first : first + size]


@kernel
def _search(places: Floats, rows: Integers, found: Floats, width: int) -> None:
    """`width` is `_LEAF`. As a constant, it would have the loops unrolled and not vectorised."""
    tree, table = _planted(places, rows), _aligned(_REACH + _LEAF)
    members, waiting, offered = np.empty(_LEAF, np.intp), np.empty_like(rows), np.empty_like(rows)
    for node in range(len(tree.spans)):
        if tree.spans[node, 2]:
            continue
        count = 0
        for point in range(tree.spans[node, 0], tree.spans[node, 1]):
            members[count] = point
            count += rows[point] >= 0
        if not count:
            continue
        for cell in range(len(table)):
            table[cell] = 0.0 if cell < _LEAST else np.inf
        for at in range(width):  # Spare columns repeat the last point.
            place = places[members[min(at, count - 1)]]
            table[_X + at], table[_Y + at], table[_Z + at] = place[0], place[1], place[2]
        total = _find(tree, table, width, waiting, offered)
        for rank in range(NEIGHBOURS + 1):
            for at in range(width):
                table[_TIES + at] += table[_LEAST + rank * _LEAF + at] == table[_REACH + at]
        for point in offered[:total]:
            _add(table, width, places[point, 0], places[point, 1], places[point, 2])
        for cell in range(_LEAST, len(table)):
            table[cell] = np.sqrt(table[cell])
        for at in range(count):
            _summarise(table, at, found[rows[members[at]]])
