"""The rules that have a direction: an extrusion's, a mould's, and a printer's."""

from __future__ import annotations

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.special

from ...algebra.parallel import Array, Mask
from ...algebra.spelling import in_words
from ...levelset.cut import Cut
from ...levelset.facets import Facets
from ...levelset.search import tree_of
from .rule import Probe, Pull, Rule
from .sampling import Layers, Nodes
from .sweep import TIE, supported

#: The probes along a direction begin this many cells from their facet, and each is so much further.
NEAREST, STRIDE = 1.0, 3.5
#: A mould's are at most this many cells apart, unless that makes more than about so many.
APART, PROBES = 3.0, 10
#: A facet is a roof if its lean has this share of the largest sine.
ROOF = 0.3
#: The weight of an extruded wall's lean. The facets of a curved wall all lean a little.
LEAN = 0.3
#: The sine of the draft that a cast wall aims for. A ledge however small undercuts all behind it.
DRAFT = 0.02
#: The same between two halves, where flanges on either side would else overlap by part of a cell.
TWO_WAY_DRAFT = 0.05
#: How far below the floor a printed part is to reach, in cells.
FOOTING = 0.5
#: The cells around a tip within which something lower must be.
TIP = 2.0


class Directed(Rule):
    """Its map works on layers across the unit vector `direction`."""

    def __init__(self, direction: Array, nodes: Nodes) -> None:
        self._direction, self._nodes = direction, nodes
        self._floor, self._top = nodes.extent(direction)

    @cached_property
    def _layers(self) -> Layers:
        return Layers(self._nodes, self._direction)

    def imposed(self, x: Array) -> tuple[Array, Pull]:
        layers = self._layers
        w, pull = self._on_layers(layers.sampled(x, 0.0))
        return layers.at_the_nodes(w), lambda derivative: layers.pull_sampled(
            pull(layers.pull_at_the_nodes(derivative))
        )

    @abstractmethod
    def _on_layers(self, x: Array) -> tuple[Array, Pull]:
        """`imposed`, for values that are zero outside the domain."""

    def _most(self, x: Array, way: int) -> Array:
        """The largest value that a ray meets, which goes with the direction or against it."""
        values = self._layers.sampled(x, x.min())[::-way]
        return self._layers.at_the_nodes(np.maximum.accumulate(values)[::-way])

    def _strides(self, longest: float) -> Array:
        first = NEAREST * self._nodes.h
        return first * STRIDE ** np.arange(max(math.ceil(math.log(longest / first, STRIDE)), 1))

    def _along(self, centres: Array, way: int, side: int, sine: float = 0.0) -> list[Probe]:
        """Probes with the direction or against it, as far as the domain goes.

        Those that look for material go a little further, so that a foot does not just hover. The
        others stop as far short, since the facets say little about a point on a wall.
        """
        direction = way * self._direction
        end = (self._top if way > 0 else -self._floor) + FOOTING * self._nodes.h * side
        room = np.maximum(end - centres @ direction, 0)
        probes = []
        for length in self._strides(self._top - self._floor):
            lengths, slopes = np.minimum(length, room), np.outer(room < length, -direction)
            turn = np.eye(len(direction)) + direction[:, None] * slopes[:, None]
            points = centres + np.outer(lengths, direction)
            # An undercut spoils all that lies between the facet and its probe.
            emphasis = math.sqrt(length / self._nodes.h) if side < 0 else 1.0
            probes.append(Probe(points, turn, side, sine * lengths, sine * slopes, emphasis))
        return probes


class Extrusion(Directed):
    name, fault = "extrude", "changes its cross-section"

    def grown(self, x: Array) -> Array:
        return np.maximum(self._most(x, 1), self._most(x, -1))

    def shrunk(self, x: Array) -> Array:
        return -self.grown(-x)

    def probes(self, centres: Array) -> list[list[Probe]]:
        """Shifts that wrap round at the ends. One section for all could grow fins to suit them."""
        direction, length = self._direction, self._top - self._floor
        heights, strides = centres @ direction - self._floor, self._strides(length / 2)
        shifts = [(heights + t) % length - heights for t in strides * length / 2 / strides[-1]]
        return [
            [Probe(centres + np.outer(t, direction), np.eye(len(direction)), 0) for t in shifts]
        ]

    def lean(self, normals: Array, alternative: int) -> tuple[Array, Array]:
        return LEAN * normals @ self._direction, LEAN * self._direction

    def contradiction(self) -> str:
        depth, margin = self._layers.depth, 0.5 * self._nodes.h
        missing = (depth < -margin) & (depth.max(axis=0) > margin)
        if not missing.any():
            return ""
        return (
            "the domain's own cross-section changes along that direction: it lacks the point "
            f"{in_words(self._layers.points[missing.argmax()])}. Mesh a prism, and leave what is "
            "to be cut from it out of the design"
        )

    def _on_layers(self, x: Array) -> tuple[Array, Pull]:
        inside = self._layers.inside[..., None]
        shares = inside / np.maximum(inside.sum(axis=0), 1)
        mean = np.broadcast_to((shares * x).sum(axis=0), x.shape)
        return mean, lambda derivative: shares[..., None] * derivative.sum(axis=0)


class Mould(Directed):
    """The domain's own holes do not count as void."""

    name, fault = "draw", "is undercut"
    tolerance = 0.002

    def flaws(self, cut: Cut) -> list[list[float]]:
        """The void that lies well in the shadow of material, which may be between two probes."""
        shadow = self._nodes.own(self.grown(self._nodes.whole(cut.phi)))
        return cut.cells.coordinates[(cut.phi < 0) & (shadow > cut.cells.field.sizes)].tolist()

    def _strides(self, longest: float) -> Array:
        """Material may be in the way at any distance, so they soon stop growing."""
        lengths, widest = [NEAREST * self._nodes.h], max(APART * self._nodes.h, longest / PROBES)
        while lengths[-1] < longest:
            lengths.append(min(STRIDE * lengths[-1], lengths[-1] + widest))
        return np.array(lengths)


class Draw(Mould):
    """Along the direction no material follows void."""

    def grown(self, x: Array) -> Array:
        return self._most(x, 1)

    def shrunk(self, x: Array) -> Array:
        return -self._most(-x, -1)

    def probes(self, centres: Array) -> list[list[Probe]]:
        return [self._along(centres, 1, -1)]

    def lean(self, normals: Array, alternative: int) -> tuple[Array, Array]:
        return np.maximum(normals @ self._direction + DRAFT, 0), self._direction

    def _on_layers(self, x: Array) -> tuple[Array, Pull]:
        """Half way between filling each undercut and taking away what lies behind it."""
        filled, pull_filled = _shadowed(x, 1)
        cut, pull_cut = supported(np.where(self._layers.inside[..., None], x, 1.0))
        return (filled + cut) / 2, lambda slopes: (pull_filled(slopes) + pull_cut(slopes)) / 2


class TwoWayDraw(Mould):
    """All void is open to one half of the mould or to the other."""

    def grown(self, x: Array) -> Array:
        return np.minimum(self._most(x, 1), self._most(x, -1))

    def shrunk(self, x: Array) -> Array:
        return x

    def probes(self, centres: Array) -> list[list[Probe]]:
        return [self._along(centres, way, -1, -TWO_WAY_DRAFT) for way in (1, -1)]

    def lean(self, normals: Array, alternative: int) -> tuple[Array, Array]:
        """A facet belongs to the half that it faces, however thin the material behind it is."""
        direction = (1, -1)[alternative] * self._direction
        return np.maximum(normals @ direction, 0), direction

    def _on_layers(self, x: Array) -> tuple[Array, Pull]:
        """It fills what lies in the shadow of material from both sides."""
        (one, pull_one), (other, pull_other) = _shadowed(x, 1), _shadowed(x, -1)
        share = scipy.special.expit((other - one) / TIE)[..., None]
        return np.minimum(
            one, other
        ), lambda slopes: pull_one(share * slopes) + pull_other((1 - share) * slopes)


class Overhang(Directed):
    """All material has material in a cone below it, down to the domain's lowest plane."""

    name, fault = "overhang", "has nothing under it"

    def __init__(self, direction: Array, nodes: Nodes, degrees: float) -> None:
        super().__init__(direction, nodes)
        self._angle = math.radians(degrees)
        #: What is lower than this stands on the floor.
        self._above_the_floor = self._floor + 0.02 * nodes.h

    def grown(self, x: Array) -> Array:
        return x

    def shrunk(self, x: Array) -> Array:
        return self._layers.at_the_nodes(self._on_layers(self._layers.sampled(x, x.min()))[0])

    def probes(self, centres: Array) -> list[list[Probe]]:
        """A ball that fills the cone's width must hold some material."""
        return [self._along(centres, -1, 1, math.sin(self._angle))]

    def lean(self, normals: Array, alternative: int) -> tuple[Array, Array]:
        return np.maximum(normals @ self._direction - math.sin(self._angle), 0), self._direction

    def roofs(self, facets: Facets) -> Mask:
        """A hole must end in a point, which no disc reaches."""
        return facets.normals @ self._direction > ROOF * math.sin(self._angle)

    def completed(self, phi: Array) -> Array:
        """With a post under each place that begins in mid-air."""
        layers, h = self._layers, self._nodes.h
        solid = layers.sampled(phi, -h) > 0
        beside = (1, *[3] * (solid.ndim - 2), 1)
        starts = solid & ~scipy.ndimage.maximum_filter(np.roll(solid, 1, axis=0), beside)
        starts[0] = False
        posts = np.zeros_like(solid)
        for k in range(len(solid) - 2, -1, -1):
            posts[k] = (starts[k + 1] | posts[k + 1]) & ~solid[k]
        posts = scipy.ndimage.maximum_filter(posts, (3, *beside[1:]))
        found = layers.at_the_nodes(np.where(posts, h, -h))
        return np.where(found > -h / 2, np.maximum(phi, found), phi)

    def flaws(self, cut: Cut) -> list[list[float]]:
        """The tips that begin in mid-air: the shape has nothing lower near them.

        Their sides may keep the angle, and the probes may take a wall nearby for their support.
        """
        cells, up, field, found = cut.cells, self._direction, cut.cells.field, []
        heights = cut.facets @ up
        lowest = cut.facets[np.arange(len(heights)), heights.argmin(axis=1)]
        kinds, reach = cells.numbers[cut.nodes[:, 0]] % field.count, TIP * field.h
        roofs = (cut.gradient @ up > 0) & (lowest @ up > self._above_the_floor)
        roofs &= cells.local(field.sizes)[cut.nodes].max(axis=1) < 1.5 * field.h
        walled = self._nodes.on_a_wall & (cut.phi > 0)
        for kind in range(field.count):
            inside = cells.coordinates[walled & (cells.owned_numbers % field.count == kind)]
            own = np.concatenate([lowest[kinds == kind], inside])
            others = self._nodes.domain.images(
                np.concatenate(cells.ranks.comm.allgather(own)), reach
            )[0]
            tips = lowest[roofs & (kinds == kind)]
            pairs = tree_of(tips).sparse_distance_matrix(
                tree_of(others), reach, output_type="ndarray"
            )
            below = others[pairs["j"]] @ up
            lower = tips[pairs["i"]] @ up - below > 0.2 * reach * math.cos(self._angle)
            held = pairs["i"][lower | (below <= self._above_the_floor)]
            found += np.delete(tips, held, axis=0).tolist()
        return found

    def lost_footings(self, cut: Cut) -> Mask:
        """Those of the floor under a tip. The probes hardly feel a pointed foot that lifts off."""
        x, h = cut.cells.coordinates, self._nodes.h
        tips = np.reshape(cut.cells.ranks.comm.allreduce(self.flaws(cut)), (-1, x.shape[1]))
        under = (x @ self._direction < self._above_the_floor) & (cut.phi <= 0)
        under[under] = tree_of(tips).query(x[under])[0] < TIP * h
        return under

    def bare_walls(self, walls: Facets) -> Facets:
        aloft = walls.centres @ self._direction > self._floor + 0.25 * self._nodes.h
        return walls[aloft & (walls.normals @ self._direction > math.sin(self._angle) + 0.05)]

    def _on_layers(self, x: Array) -> tuple[Array, Pull]:
        rise, *across = self._layers.spacing
        return supported(x, math.tan(self._angle) * rise / max(across, default=np.inf))


def _shadowed(x: Array, way: int) -> tuple[Array, Pull]:
    """The largest value from each layer on, with the layers' order or against it."""
    void, pull = supported(-x[::-way])
    return -void[::-way], lambda derivative: pull(derivative[::-way])[::-way]
