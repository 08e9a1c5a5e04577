"""Checkpoints."""

import errno
import gc
import os
import resource
import shutil

import h5py
import numpy as np
import pytest
import scipy.spatial
from cases import DRAFT, ball_problem, mismatch, optimise
from firedrake import *
from firedrake.adjoint import *
from kills import survive
from stored_runs import heat_sink

from firedrake_htr import ConvergenceWarning, minimize_adaptive, result_of
from firedrake_htr.checkpoint.nodal_file import NodalFile, opened, read_header
from firedrake_htr.levelset.phase_field import PhaseField
from firedrake_htr.problems import source_control


class Killed(Exception):
    pass


def die_when(condition):
    def callback(iteration):
        if condition(iteration):
            raise Killed

    return callback


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("options", "moment"),
    [
        ({}, lambda it: it.number == 5),
        ({}, lambda it: it.stage == "shape" and it.predicted > 0),
        ({}, lambda it: it.stage == "shape" and it.outcome == "stationary"),
        ({"model": "linear", "delta_min": 1e-3}, lambda it: it.outcome == "rejected" and it.level),
        ({"nonconvex": True, "norm": "l1"}, lambda it: not it.convex and it.level),
    ],
)
def test_a_resumed_run_repeats_no_solve_and_reaches_the_same_design(folder, options, moment):
    whole, solves = heat_sink(**options)
    saving = {**options, "checkpoint": folder / "new" / "run.h5", "resume": True}
    seen = []
    with pytest.raises(Killed):
        heat_sink(die_when(lambda it: seen.append(it) or moment(it)), **saving)
    done = seen[-1].forward_solves
    resumed, more = heat_sink(seen.append, **saving)
    assert done + more == solves and resumed.counts == whole.counts
    assert mismatch(resumed.design, whole.design) < 1e-8
    assert [it.outcome for it in resumed.history] == [it.outcome for it in whole.history]
    # Midway, even two whole runs differ by amplified rounding: hold these to the run's own.
    assert resumed.history == seen
    last_designs = {it.level: it.design for it in seen}
    for level, design in zip(resumed.levels, last_designs.values(), strict=True):
        assert mismatch(level.last_design, design) == 0
    again, more = heat_sink(**saving)
    assert more == 1 and mismatch(again.design, resumed.design) == 0


@pytest.mark.parallel(2)
def test_resuming_on_another_number_of_ranks(folder):
    whole, _ = heat_sink()
    with pytest.raises(Killed):
        heat_sink(die_when(lambda it: it.number == 4), checkpoint=folder / "run.h5")
    if COMM_WORLD.rank == 0:
        with pytest.raises(Killed):
            heat_sink(
                die_when(lambda it: it.number == 9),
                COMM_SELF,
                checkpoint=folder / "run.h5",
                resume=True,
            )
    COMM_WORLD.barrier()
    resumed, _ = heat_sink(checkpoint=folder / "run.h5", resume=True)
    assert mismatch(resumed.design, whole.design) < 1e-6 and resumed.counts == whole.counts


@pytest.mark.long
def test_sigkill_at_random_moments():
    outcome = survive(kills=3, seed=1)
    assert outcome["Kills"] == 3 and outcome["Largest nodal difference"] < 1e-8
    # A run that resumes after its last step still has to put the tape at the design.
    assert outcome["Most extra solves counted"] <= 1


def test_a_write_that_dies_leaves_the_last_checkpoint_whole(folder, monkeypatch):
    with pytest.raises(Killed):
        heat_sink(die_when(lambda it: it.number == 4), checkpoint=folder / "run.h5")
    before = (folder / "run.h5").read_bytes()
    with monkeypatch.context() as patched, pytest.raises(AttributeError):
        patched.delattr(h5py.Dataset, "__setitem__")
        patched.delattr(h5py.Group, "create_dataset")
        heat_sink(checkpoint=folder / "run.h5", resume=True)
    assert (folder / "run.h5").read_bytes() == before


@pytest.mark.parallel([1, 2])
def test_a_full_disk_is_named_and_the_last_state_is_kept(folder):
    """A limit on the size of files stands in for it."""
    usual, saving = resource.getrlimit(resource.RLIMIT_FSIZE), {"checkpoint": folder / "run.h5"}

    def fill_the_disk(iteration):
        if iteration.number == 4:
            resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, usual[1]))

    try:
        with pytest.raises(OSError, match="checkpoint .*run.h5.*File too large") as caught:
            heat_sink(fill_the_disk, **saving)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert caught.value.errno == errno.EFBIG
    COMM_WORLD.barrier()
    assert (
        os.listdir(folder) == ["run.h5"]
        and read_header(folder / "run.h5")["run"]["counts"]["iterations"] == 4
    )
    assert heat_sink(resume=True, **saving)[0].counts == heat_sink()[0].counts


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_may_lie_in_a_deep_folder(folder):
    def job(callback=None, name="run.h5"):
        options = {**DRAFT, "checkpoint": folder / ("a" * 200) / ("b" * 200) / name, "resume": True}
        return result_of(
            minimize_adaptive(ball_problem, UnitSquareMesh(8, 8), 1, options, callback)
        )

    here = os.getcwd()
    stopped, finished = job(lambda it: it.nodes > 81), job()
    assert finished.success and finished.history[: len(stopped.history)] == stopped.history
    assert os.getcwd() == here
    with pytest.raises(ValueError, match="too long for MPI"):
        job(name="c" * 240)


@pytest.mark.parallel([1, 2])
def test_a_periodic_mesh_and_a_raised_maxiter(folder):
    def run(**options):
        with set_working_tape():
            return optimise(ball_problem(PeriodicUnitSquareMesh(12, 12)), **options)

    with pytest.warns(ConvergenceWarning):
        run(checkpoint=folder / "run.h5", maxiter=2)
    resumed, whole = run(checkpoint=folder / "run.h5", resume=True), run()
    assert resumed.j == pytest.approx(whole.j) and resumed.counts == whole.counts


@pytest.mark.parallel([1, 2])
def test_resuming_on_a_mesh_that_is_spread_and_numbered_otherwise(folder):
    """Sums then round otherwise, so even the derivative of a linear j seems to change."""

    def run(other=False, **options):
        spread = {"partitioner_type": "simple"} if other else {}
        mesh = UnitSquareMesh(12, 12, reorder=not other, distribution_parameters=spread)
        with set_working_tape():
            return optimise(ball_problem(mesh), **options)

    with pytest.warns(ConvergenceWarning):
        run(checkpoint=folder / "run.h5", maxiter=2)
    resumed, whole = run(other=True, checkpoint=folder / "run.h5", resume=True), run()
    assert [it.j for it in resumed.history] == pytest.approx([it.j for it in whole.history])
    assert read_header(folder / "run.h5")["run"]["stages"]["pairs"] == []


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("build", [PeriodicUnitSquareMesh, PeriodicUnitCubeMesh, UnitSquareMesh])
def test_no_two_nodes_share_a_key(build):
    mesh = build(*[4] * (3 if build is PeriodicUnitCubeMesh else 2))
    keys = NodalFile(PhaseField.of(FunctionSpace(mesh, "CG", 1)))._keys
    assert scipy.spatial.distance.pdist(np.hstack(COMM_WORLD.allgather(keys)).T).min() > 0.01


@pytest.mark.parallel([1, 2])
def test_files_that_must_be_refused(folder):
    path = folder / "run.h5"
    optimise(source_control(6).rf, lambda _: True, checkpoint=path, gamma=0.02)
    if COMM_WORLD.rank == 0:
        (folder / "cut.h5").write_bytes(path.read_bytes()[:-500])
        (folder / "empty.h5").touch()
        with h5py.File(shutil.copy(path, folder / "newer.h5"), "a") as file:
            file["firedrake_htr"].attrs["format_version"] = 99
    COMM_WORLD.barrier()
    contents = {file: file.read_bytes() for file in folder.iterdir()}

    def moved():
        problem = source_control(6)
        problem.f.function_space().mesh().coordinates.dat.data[:] *= 1.01
        return problem.rf

    same, flipped = source_control(6).rf, source_control(6).rf
    flipped.scale = -1.0
    for rf, options, message in [
        (same, {"resume": False}, "exists. Set resume=True"),
        (same, {"checkpoint": folder / "cut.h5"}, "truncated"),
        (same, {"checkpoint": folder / "empty.h5"}, "truncated"),
        (same, {"checkpoint": folder / "newer.h5"}, "version 99.*Upgrade"),
        (same, {"checkpoint": path / "inside.h5"}, "not writable"),
        (same, {"gamma": 0.03, "norm": "l1"}, "gamma was 0.02 and is now 0.03; norm was"),
        (same, {"gamma": None}, "gamma was 0.02"),
        (same, {"bounds": (0, 0.9)}, "other bounds"),
        (source_control(7).rf, {}, "another mesh"),
        (moved(), {}, "another mesh"),
        (flipped, {}, "another functional"),
        (ball_problem(same.controls[0].function_space().mesh()), {}, "another functional"),
    ]:
        rf.eval_cb_pre = lambda _: pytest.fail("evaluated")
        with pytest.raises((ValueError, OSError), match=message):
            optimise(rf, **{"checkpoint": path, "resume": True, "gamma": 0.02, **options})
    assert contents == {file: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parallel([1, 2])
def test_no_file_is_left_for_the_garbage_collector_to_close(folder):
    def open_files():
        return h5py.h5f.get_obj_count(h5py.h5f.OBJ_ALL, h5py.h5f.OBJ_FILE | h5py.h5f.OBJ_GROUP)

    with pytest.raises(KeyError) as caught, opened(str(folder / "a.h5"), "w", COMM_WORLD) as file:
        group = file.require_group("group")
        group["missing"]
    assert caught.traceback and not open_files()

    gc.disable()
    try:
        forgotten = CheckpointFile(str(folder / "users.h5"), "w")
        forgotten.cycle = forgotten
        del forgotten
        assert open_files()
        heat_sink(lambda _: True)
        assert not open_files()
    finally:
        gc.enable()
