"""The checkpoints that each release wrote."""

import dataclasses
import json
import shutil
import typing

import h5py
import numpy as np
import pytest
from cases import DATA, conduction
from firedrake import COMM_WORLD
from stored_runs import RUNS, heat_sink, on_a_curved_mesh

from firedrake_htr import C0, ConvergenceWarning
from firedrake_htr.checkpoint.encoding import layout
from firedrake_htr.checkpoint.nodal_file import read_header
from firedrake_htr.run.saved import Saved

#: For each version, the objective with which its own release finishes each of those runs.
RELEASED = {
    2: {
        "refused": 1.1031,
        "finished_nodes": 1.1802,
        **dict.fromkeys(["homotopy", "handover", "at_rest"], 1.3081),
        "move": -0.02035,
        **dict.fromkeys(["limit", "finished_limit"], 0.3585),
        "refined": 1.3504,
    },
    3: {
        "refused": 1.1031,
        "finished_nodes": 1.1802,
        **dict.fromkeys(["homotopy", "handover", "at_rest", "finished"], 1.2628),
        "move": -0.02035,
        **dict.fromkeys(["limit", "finished_limit"], 0.3513),
        "refined": 1.2611,
        **dict.fromkeys(["sizes_homotopy", "sizes"], 1.4248),
        **dict.fromkeys(["rules_homotopy", "rules"], 1.1677),
        **dict.fromkeys(["scalar_homotopy", "scalar"], 0.14578),
        **dict.fromkeys(["materials_homotopy", "materials"], -0.06972),
    },
}
RELEASED[1] = {name: RELEASED[2][name] for name in ("refused", "finished_nodes")}
RELEASED[4] = {name: RELEASED[3][name] for name in ("homotopy", "limit", "refined", "scalar")}
RELEASED[4] |= dict.fromkeys(["part", "finished_part"], 1.3312)


def stored_history(path):
    header = read_header(path)
    return (header["run"]["stages"]["log"] if "run" in header else header)["history"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version, runs in RELEASED.items() for name in runs],
)
def test_a_file_from_any_stage_goes_on_with_its_history(folder, version, name):
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / f"checkpoint_v{version}_{name}.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    stored, run = stored_history(folder / "run.h5"), RUNS[name][0]
    result = run(checkpoint=folder / "run.h5", resume=True)
    assert result.success
    for then, now in zip(stored, result.history[: len(stored)], strict=True):
        assert then == {field: getattr(now, field) for field in then}
    assert (len(result.history) == len(stored)) == name.startswith("finished")
    assert sum(level.iterations for level in result.levels) == len(result.history)
    objective = result.shape.j + result.parameters["gamma"] * C0 * result.shape.perimeter
    assert objective < RELEASED[version][name] + 0.01 * abs(RELEASED[version][name])


@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_1_opens(folder):
    """It was stopped after 24 iterations, and holds constraints, pairs and a finished level."""
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / "checkpoint_v1.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    with pytest.warns(ConvergenceWarning):
        stored, _ = heat_sink(checkpoint=folder / "run.h5", resume=True, maxiter=24, finish=None)
    assert len(stored.history) == 24 and len(stored.levels) >= 1
    problem = conduction(stored.design.function_space().mesh())
    assert problem.fresh(stored.design) == pytest.approx(stored.j, rel=1e-9)
    finished, _ = heat_sink(checkpoint=folder / "run.h5", resume=True, finish=None)
    assert finished.success and finished.history[:24] == stored.history
    assert finished.parameters["finish"] == "nodes" and finished.shape.j == finished.j
    # The file also shows that finish="nodes" still takes the steps of that release.
    afresh, _ = heat_sink(finish="nodes")
    assert [it.j for it in afresh.history[:24]] == pytest.approx([it.j for it in stored.history])
    with pytest.raises(ValueError, match="finish was 'nodes' and is now 'shape'"):
        heat_sink(checkpoint=folder / "run.h5", resume=True, finish="shape")


@pytest.mark.parallel([1, 2])
def test_a_file_of_format_version_2_opens(folder):
    """It was stopped after the second step of the shape stage."""
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / "checkpoint_v2.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    with pytest.warns(ConvergenceWarning, match="in the shape stage"):
        stored, _ = heat_sink(checkpoint=folder / "run.h5", resume=True, maxiter=0)
    assert [it.stage for it in stored.history[-3:]] == ["homotopy", "shape", "shape"]
    assert stored.shape.j == stored.history[-1].j and stored.shape.volume == pytest.approx(0.4)
    assert C0 * stored.shape.perimeter == pytest.approx(stored.history[-1].energy)
    finished, _ = heat_sink(checkpoint=folder / "run.h5", resume=True, finish=None)
    assert finished.success and finished.history[: len(stored.history)] == stored.history
    assert finished.parameters["finish"] == "part" and finished.shape.as_built


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("version", [2, 3])
def test_a_file_with_a_refined_curved_mesh_opens(folder, version):
    """Each was stopped on the first of two refinements. Version 2 kept the mesh unbent."""
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / f"checkpoint_v{version}_curved.h5", folder / "run.h5")
    COMM_WORLD.barrier()
    stored = stored_history(folder / "run.h5")
    result = on_a_curved_mesh(checkpoint=folder / "run.h5", resume=True)
    assert result.success and [it.j for it in result.history[: len(stored)]] == [
        it["j"] for it in stored
    ]
    assert result.verified_j == pytest.approx(-np.pi * 0.35**3 / 3, rel=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda header: header["run"]["stages"]["homotopy"].update(depth=1), "'depth'.*upgrade"),
        (lambda header: header["options"].update(depth=1), "'depth'.*upgrade"),
        (lambda header: header["run"].pop("stages"), "damaged"),
        *((lambda header, name=name: header.pop(name), "damaged") for name in ("meshes", "rhs")),
    ],
)
def test_a_field_too_many_or_too_few_is_named(folder, change, words):
    if COMM_WORLD.rank == 0:
        shutil.copy(DATA / "checkpoint_v3_homotopy.h5", folder / "run.h5")
        change(header := read_header(folder / "run.h5"))
        with h5py.File(folder / "run.h5", "r+") as file:
            del file["firedrake_htr/header"]
            file["firedrake_htr/header"] = np.frombuffer(json.dumps(header).encode(), "u1")
    COMM_WORLD.barrier()
    with pytest.raises(ValueError, match=words):
        heat_sink(checkpoint=folder / "run.h5", resume=True)


def stored_names(hint, path):
    if "gathered" in typing.get_args(hint):
        yield from stored_names(typing.get_args(hint)[2], path)
    elif dataclasses.is_dataclass(hint):
        for name, (_, part) in layout(hint).items():
            yield from stored_names(part, f"{path}/{name}")
    elif typing.get_origin(hint) is list:
        yield from stored_names(typing.get_args(hint)[0], path)
    else:
        yield path


def test_the_names_in_the_file_are_the_formats():
    assert list(stored_names(Saved, "run")) == (DATA / "format.txt").read_text().split()
