"""The part's mesh under MPI: each rank has a share, and all give what one rank would."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    BoxMesh,
    Function,
    FunctionSpace,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    UnitSquareMesh,
)
from scipy.spatial import KDTree

from firedrake_htr.algebra.parallel import ALONE, Ranks
from firedrake_htr.levelset.simplices import measures
from firedrake_htr.meshing.conforming import edges_of, rim
from firedrake_htr.meshing.splitting import CellArrays
from firedrake_htr.part import remeshing
from firedrake_htr.part.body import Body
from firedrake_htr.part.cutting import UsersMesh, cut
from firedrake_htr.part.motion import Motion
from firedrake_htr.part.nearby import Cloud
from firedrake_htr.part.splitting import cut_back

RANKS, RADIUS = Ranks(COMM_WORLD), 0.31
MESHES = {
    "square": lambda: UnitSquareMesh(30, 30),
    "periodic": lambda: PeriodicUnitSquareMesh(30, 30),
    "cube": lambda: BoxMesh(10, 10, 10, 1, 1, 1),
}


def ball_in(kind):
    """In the middle of the domain, so that a cut between two ranks goes through it."""
    space = FunctionSpace(mesh := MESHES[kind](), "CG", 1)
    squares = sum((x - 0.5) ** 2 for x in SpatialCoordinate(mesh))
    phi = Function(space).interpolate(RADIUS - squares**0.5).dat.data_ro
    cells = CellArrays.of(space, phi[:, None])
    zeros = np.zeros((len(cells.numbers), 1), int)
    return Body.of(cut(UsersMesh(cells.simplices(), {}, zeros[:, 0], zeros, RANKS), [], []), RANKS)


def whole(body):
    return Body.of(COMM_WORLD.bcast(body.gathered()), ALONE)


def assert_fills_the_domain(body):
    """A crack between two pieces would add to the rim."""
    one = whole(body)
    assert one.volumes().min() > 0 and one.volumes().sum() == pytest.approx(1)
    assert measures(one.points[rim(one.cells)[0]]).sum() == pytest.approx(2 * body.dim)
    assert measures(one.points[one.facets]).sum() == pytest.approx(2 * body.dim)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_a_cloud_finds_the_nearest_points_of_all_ranks(seed):
    rng = np.random.default_rng([seed, COMM_WORLD.rank])
    own = rng.normal(COMM_WORLD.rank, size=(rng.choice([0, 3, 200]) + RANKS.root, 3))
    places, every = rng.normal(size=(50, 3)), RANKS.joined(own)
    distances, values = Cloud(own, own, RANKS).nearest(places, 5)
    expected, near = KDTree(every).query(places, 5)
    assert np.array_equal(distances, expected)
    assert np.array_equal(values, np.vstack([every, np.zeros(3)])[near])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", MESHES)
def test_each_rank_has_its_share_and_the_same_surfaces(kind):
    body = ball_in(kind)
    one = whole(body)
    assert_fills_the_domain(body)
    for chosen in (1, 0):
        own, every = ((x.materials == chosen).sum() for x in (body, one))
        assert own == pytest.approx(every / COMM_WORLD.size, rel=0.1)
    assert len(body.points) < 0.85 * len(one.points)
    skin = body.points[body.skin()]
    assert np.array_equal(skin, COMM_WORLD.bcast(skin))
    assert (body.volume(0), body.perimeter(0)) == pytest.approx((one.volume(0), one.perimeter(0)))
    assert body.pieces(0) == 1


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", MESHES)
def test_a_cut_across_the_ranks_leaves_two_pieces(kind):
    body = ball_in(kind)
    for axis in range(body.dim):
        halves = cut_back(body, abs(body.points[:, axis] - 0.5) - 0.07)
        assert_fills_the_domain(halves)
        assert halves.pieces(0) == 2


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", MESHES)
def test_the_shared_mesh_moves_as_the_whole_one_does(kind):
    body, found = ball_in(kind), []
    for each in (body, whole(body)):
        motion = Motion(each, np.zeros(len(each.points), bool))
        s = 0.01 * np.sin(9 * each.points[motion.nodes, 0])
        found.append(motion.points(s))
        motion.close()
    same = KDTree(each.points).query(body.points)[1]
    assert found[0] == pytest.approx(found[1][same], abs=1e-9)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("sag", [0, 0.002])
@pytest.mark.parametrize("kind", MESHES)
def test_a_mesh_that_is_made_in_pieces_shows_no_joint(kind, sag, monkeypatch):
    monkeypatch.setattr(remeshing, "LEAST_SHARE", 100)
    body = ball_in(kind)
    size = 0.09 if kind == "cube" else 0.02

    def remeshed(body):
        return remeshing.remeshed(body, np.full(len(body.points), size), size / 2, sag)

    def roundness(body):
        corners = body.points[body.cells]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return body.volumes() / longest**body.dim

    if not sag:  # It keeps the boundary, so that must have no slivers.
        body = remeshing.remeshed(body, np.full(len(body.points), 1.4 * size), size, 0.002)
    shared, expected = remeshed(body), remeshed(whole(body))
    assert_fills_the_domain(shared)
    one = whole(shared)
    assert one.volume(0) == pytest.approx(expected.volume(0), rel=5e-3 if sag else 1e-4)
    assert len(one.cells) == pytest.approx(len(expected.cells), rel=0.1)
    assert roundness(one).min() > roundness(expected).min() / 3
    assert np.linalg.norm(np.diff(one.points[edges_of(one.cells)], axis=1), axis=2).max() < 2 * size
    assert np.ptp(one.twins - np.arange(len(one.twins))) > 0 or kind != "periodic"
