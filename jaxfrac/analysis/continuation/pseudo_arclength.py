"""Pseudo-arclength continuation, from all seeds at once.

A step predicts along the curve's tangent, and Newton's method corrects it within the plane across
that tangent, so that a fold is no obstacle. Each piece runs from one seed value of the knob to the
next, and the pieces are then joined into branches.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfrac.analysis.continuation.curves import Curve, Landing, Places, Values
from jaxfrac.analysis.continuation.seed_values import is_inside
from jaxfrac.analysis.equilibria.roots import Box, Flags

Path = Float[np.ndarray, "point 2 state+1"]  # places and their tangents
Port = tuple[int, int]  # a node, and the side of it on which a piece lies
_LONGEST, _SHORTEST, _MOST_STEPS = 0.12, 2e-9, 1500
_BEND = 0.15  # The tangent may turn so far in a step.
_ACROSS = 3e-4  # Only so short a step may cross a branch point. A longer one may have jumped a gap.
_FAR = 1e3  # So far beyond all seeds, a branch is on its way to infinity.


class _Heads(NamedTuple):
    """The ends of the pieces that are growing, each between two seed values."""

    piece: Int[np.ndarray, " point"]
    x: Places
    tangent: Places
    hand: Values
    room: Float[np.ndarray, "point 2"]
    step: Values


@np.errstate(all="ignore")
def _advanced(curve: Curve, heads: _Heads) -> tuple[_Heads, Flags, Flags]:
    """Try a step of each. Return the new heads, which moved, and which reached a seed value."""
    _, x, tangent, hand, room, step = heads
    seed_value = np.where(tangent[:, -1] > 0, room[:, 1], room[:, 0])
    to_seed_value = np.abs((seed_value - x[:, -1]) / tangent[:, -1])
    lands = to_seed_value < 1.3 * step
    step = np.where(lands, to_seed_value, step)
    guess, normal = x + step[:, None] * tangent, tangent.copy()
    guess[lands, -1], normal[lands, :-1] = seed_value[lands], 0
    new = curve.land(guess, normal)
    bend = curve.length(x, new.tangent / curve.length(x, new.tangent)[:, None] - tangent)
    moved = new.ok & (new.miss < 1e-10 + 1e-3 * step) & (bend < _BEND)
    moved &= curve.length(x, new.x - guess) < _BEND * step + 1e-9
    moved &= lands | ((new.x[:, -1] > room[:, 0]) & (new.x[:, -1] < room[:, 1]))
    moved &= (new.hand == hand) | (step < _ACROSS)
    step = np.where(moved, step * np.clip(0.7 * _BEND / bend, 0.7, 2), 0.382 * step)
    x, tangent = np.where(moved[:, None], new[:2], heads[1:3])
    hand = np.where(moved, new.hand, hand)
    return _Heads(heads.piece, x, tangent, hand, room, step.clip(0, _LONGEST)), moved, moved & lands


class _Net:
    """Nodes, at a seed value or where a curve broke off, and the pieces between them."""

    def __init__(self, curve: Curve, seed_values: Values) -> None:
        self.curve, self.seed_values = curve, seed_values
        self.nodes: dict[float | None, dict[int, Places]] = defaultdict(dict)
        self.count = 0
        self._places: dict[float | None, Places] = {}  # the nodes at each seed value, stacked
        self.paths: list[list[Path]] = []
        self.starts: list[Port] = []
        self.links: dict[Port, tuple[Port, Path]] = {}

    def node(self, x: Places, seed_value: float | None, within: float = 1e-6) -> tuple[int, bool]:
        """Return the node at x, and whether it is new."""
        own = self.nodes[seed_value]
        places = self._places.get(seed_value, np.zeros((0, len(x))))
        gaps = self.curve.length(x, places - x)
        if gaps.min(initial=1) < within:
            return [*own][gaps.argmin()], False
        self.count += 1
        own[self.count], self._places[seed_value] = x, np.vstack([places, x])
        return self.count, True

    def heads(
        self, found: Landing | _Heads, rows: list[int], nodes: list[int], sides: list[int]
    ) -> _Heads:
        """Begin a piece at some of these places, towards the given side, if that is in range."""
        x, tangent, hand = found.x[rows], found.tangent[rows], found.hand[rows]
        beyond = np.searchsorted(self.seed_values, x[:, -1]) + np.array(sides, int)
        keep = (beyond >= 0) & (beyond < len(self.seed_values))
        x, sign = x[keep], (np.sign(tangent[:, -1]) * sides)[keep]
        tangent, first = tangent[keep] * sign[:, None], len(self.paths)
        self.paths += [[point] for point in np.stack([x, tangent], axis=1)]
        self.starts += [
            port for port, kept in zip(zip(nodes, sides, strict=True), keep, strict=True) if kept
        ]
        room = np.sort(np.c_[x[:, -1], self.seed_values[beyond[keep]]])
        pieces, step = np.arange(first, len(self.paths)), np.full(len(x), _LONGEST / 2)
        return _Heads(pieces, x, tangent, hand[keep] * sign, room, step)

    def link(self, piece: int, end: Port) -> None:
        start, path = self.starts[piece], np.array(self.paths[piece])
        if start not in self.links and end not in self.links and len(path) > 1:
            self.links |= {start: (end, path), end: (start, reversed_(path))}

    def branches(self) -> list[Path]:
        """Join the pieces: first those with an open end, and then the closed loops."""
        links, found = dict(self.links), []
        for port in sorted(links, key=lambda port: (port[0], -port[1]) in links):
            parts: list[Path] = []
            while port in links:
                end, path = links.pop(port)
                del links[end]
                repeats = parts and port[0] not in self.nodes[None]  # A corner has two tangents.
                parts.append(path[1:] if repeats else path)
                port = end[0], -end[1]
            found += [np.vstack(parts)] if parts else []
        return found


def reversed_(path: Path) -> Path:
    return path[::-1] * np.array([[1], [-1]])


def traced(curve: Curve, seed_values: Values, seeds: Places, box: Box) -> tuple[list[Path], Places]:
    """Return the branches through the seeds, and the places where one broke off."""
    net, ceiling = (
        _Net(curve, seed_values),
        _FAR * np.maximum(np.abs(seeds).max(axis=0), curve.floor),
    )
    found = curve.land_at_knob(seeds)
    own = [(int(i), *net.node(found.x[i], seeds[i, -1])) for i in np.flatnonzero(found.ok)]
    rows, nodes = [i for i, _, new in own if new] * 2, [node for _, node, new in own if new] * 2
    sides = [side for side in (1, -1) for _ in rows[::2]]
    heads = net.heads(found, rows, nodes, sides)
    while len(heads.piece):
        heads, moved, landed = _advanced(curve, heads)
        going, rows, nodes, sides = np.ones(len(moved), bool), [], [], []
        far = (np.abs(heads.x) > ceiling)[:, :-1].any(axis=1) | ~is_inside(heads.x, box)
        for i, piece in enumerate(heads.piece):
            x, path, side = heads.x[i], net.paths[piece], int(np.sign(heads.tangent[i, -1]))
            if moved[i]:
                path.append(np.stack([x, heads.tangent[i]]))
            if landed[i]:
                node, new = net.node(x, x[-1])
                net.link(piece, (node, -side))
                if new and not far[i]:
                    rows, nodes, sides = [*rows, i], [*nodes, node], [*sides, side]
            elif far[i]:
                net.link(piece, (-1 - piece, 1))
            elif heads.step[i] < _SHORTEST or len(path) > _MOST_STEPS:
                node, new = net.node(x, None, 1e-5)  # Two that end at one corner are one branch.
                net.link(piece, (node, 1 if new else -1))
            else:
                going[i] = net.starts[piece] not in net.links
                continue
            going[i] = False
        more = net.heads(heads, rows, nodes, sides)
        heads = _Heads(*(np.concatenate([x[going], y]) for x, y in zip(heads, more, strict=True)))
    broken = [x for node, x in net.nodes[None].items() if (node, -1) not in net.links]
    return net.branches(), np.reshape(broken, (-1, seeds.shape[1]))
