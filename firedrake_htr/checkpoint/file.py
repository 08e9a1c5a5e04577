"""The checkpoint's file: written safely, and refused if it is of another problem."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..algebra.parallel import Array, Ranks
from ..design.feasible import FeasibleSet
from ..manufacture.rules.options import NAMES as RULES
from ..options import Options
from ..output.files import LONGEST_PATH, naming, replace_durably, require_writable
from .encoding import WHOLE, UnknownField
from .mesh_file import MeshFile
from .migration import migrated
from .nodal_file import NodalFile, OtherMesh, read_header, read_nodes, read_version

VERSION = 4
#: The most bytes in a checkpoint's name. The files beside it have longer ones.
LONGEST_NAME = LONGEST_PATH - 20

#: The options that define the iterates. The others may change between the parts of a run.
BINDING = (
    "gamma",
    "eps0",
    "eps_factor",
    "eps_min",
    "delta0",
    "delta_min",
    "rho",
    "kappa0",
    "norm",
    "model",
    "memory",
    "tol",
    "nonconvex",
    "stop_when_idle",
    "finish",
    "gamma_factors",
    "exclusive",
    "min_width",
    "min_gap",
    "solid",
    "void",
    *RULES,
)
#: Those of them that mean "none" when they are left out, or when an earlier file lacks them.
NO_DEFAULT = ("gamma_factors", "min_width", "min_gap", "solid", "void", *RULES)
#: Those of the header that are read before the run is.
ENTRIES = {"meshes", "identity"}


@dataclass(frozen=True, eq=False)
class Stored:
    """A file's contents. The `options` are the user's, completed with those of the stored run."""

    header: Any
    vectors: dict[str, Array]
    options: Options


class Checkpoint:
    """One run's file. `problem` is `run.resume.description`, with any `meshes`.

    A refined `mesh` is stored with the run. On a path of γ, `first` is the first run's file.
    """

    def __init__(
        self,
        path: str,
        given: Options,
        feasible: FeasibleSet,
        problem: dict[str, Any],
        mesh: MeshFile | None = None,
        first: str | None = None,
    ) -> None:
        self._path, self.given, self._feasible = os.path.realpath(path), given, feasible
        self._first, self._mesh = first or self._path, mesh
        if len(os.fsencode(os.path.basename(self._first))) > LONGEST_NAME:
            raise ValueError(
                f"The name of the checkpoint {path} is too long for MPI to open. Shorten it to "
                f"{LONGEST_NAME} bytes; its folder may be of any depth."
            )
        self._ranks = feasible.field.ranks
        self.problem = dict(problem)
        self._ranks.on_root(lambda: require_writable(path, "checkpoint"))
        self._file = NodalFile(feasible.field)

    def numbered(self, number: int, options: Options) -> Checkpoint:
        """That of a later γ on a path: run.h5 is followed by run.1.h5, run.2.h5 and so on.

        Those of a path that the user did not ask for have names that no user would choose.
        """
        stem, suffix = os.path.splitext(self._first)
        path = f"{stem}.{number}{suffix}" if self.given.path else f"{self._first}.gamma{number}"
        given = replace(self.given, gamma=options.gamma, kappa0=options.kappa0, checkpoint=path)
        return Checkpoint(path, given, self._feasible, self.problem, self._mesh, self._first)

    def remove_leftovers(self) -> None:
        """A run that starts afresh must not go on from the later files of one that was deleted."""

        def remove() -> None:
            for number in itertools.count(1):
                if not os.path.exists(name := f"{self._first}.gamma{number}"):
                    return
                os.remove(name)

        self._ranks.on_root(remove)

    def save(self, run: Any, vectors: dict[str, Array], options: Options) -> None:
        """Write an encoded run. The file holds the old state or the new, whenever it is killed."""
        whole = {name: vectors.pop(name) for name in list(vectors) if name.startswith(WHOLE)}
        vectors = vectors | self._limits()
        header = {
            **self.problem,
            "run": run,
            "rhs": self._feasible.rhs.tolist(),
            "equality": self._feasible.equality.tolist(),
            "options": {name: getattr(options, name) for name in BINDING},
            "derived": [
                name
                for name in BINDING
                if getattr(self.given, name) is None and name not in NO_DEFAULT
            ],
        }
        partial = self._path + ".partial"

        def commit() -> None:
            read_header(partial)  # Not every failed write of MPI's raises.
            replace_durably(partial, self._path)

        try:
            with naming(f"the checkpoint {self._path}, whose last state is kept"):
                if self._mesh:
                    self._mesh.copy_to(partial)
                self._file.write(
                    partial, VERSION, header, vectors, whole, append=self._mesh is not None
                )
                self._ranks.comm.Barrier()
                self._ranks.on_root(commit)
        except OSError:
            with contextlib.suppress(OSError):
                os.remove(partial)
            raise

    def load(self) -> Stored | None:
        """The saved run, or None if there is no file yet."""
        header = _header(self._path, self.given, self._ranks, self.problem["meshes"])
        if header is None:
            return None
        if unknown := header["options"].keys() - BINDING:
            raise UnknownField(min(unknown))
        if header["controls"] != self.problem["controls"]:
            raise self.refusal("was written for other controls, or other bounds on its scalars")
        try:
            vectors = self._file.read_vectors(self._path, header["vectors"])
        except OtherMesh:
            raise self.refusal("was written for another mesh") from None
        self._check_constraints(header, vectors)
        vectors |= self._file.read_whole(self._path, header.get("whole", []))
        return Stored(header, vectors, self._merged_options(header))

    @contextlib.contextmanager
    def naming_faults(self) -> Iterator[None]:
        """Surround the reading of what the file holds."""
        try:
            yield
        except UnknownField as name:
            raise ValueError(
                f"The checkpoint {self._path} has the field {str(name)!r}, which this release does "
                "not know, so a later one wrote it. It is left as it is: upgrade firedrake_htr."
            ) from None
        except (KeyError, TypeError, AttributeError) as error:
            raise self.refusal(f"is damaged, or not HomotopyTR's ({error!r})") from error

    def check_functional(self, header: Any, j: float, changes: int) -> None:
        """Refuse another sign or scale of the functional, or another value at the same start."""
        (start, taped), (start_now, taped_now) = header["fingerprint"], self.problem["fingerprint"]
        noise = 1e-6 * abs(j / header["scale"])
        # A later mesh may have been taped after a callback's change.
        retaped = header["meshes"] and changes
        if header["scale"] != self.problem["scale"] or (
            not retaped
            and math.isclose(start, start_now, abs_tol=1e-12)
            and not math.isclose(taped, taped_now, rel_tol=1e-3, abs_tol=noise)
        ):
            raise self.refusal("was written for another functional, or another sign or scale of it")

    def _limits(self) -> dict[str, Array]:
        rows = {f"row{k}": row for k, row in enumerate(self._feasible.rows)}
        return {"lower": self._feasible.lower, "upper": self._feasible.upper, **rows}

    def _check_constraints(self, header: Any, vectors: dict[str, Array]) -> None:
        ranks, feasible = self._ranks, self._feasible
        tolerance = 1e4 * feasible.around(feasible.lower).tolerance
        if (
            header["equality"] != feasible.equality.tolist()
            or not _alike(header["nonlinear"], self.problem["nonlinear"])
            or any(
                ranks.max(np.abs(vectors[name] - now)) > 1e-9 * ranks.max(np.abs(now))
                for name, now in self._limits().items()
            )
            or (np.abs(header["rhs"] - feasible.rhs) > tolerance).any()
        ):
            raise self.refusal("was written with other bounds or constraints")

    def _merged_options(self, header: Any) -> Options:
        conflicts, options = [], dict(header["options"])
        if _may_finish_as(self.given.finish, header):
            options["finish"] = self.given.finish
        for name, then in (dict.fromkeys(NO_DEFAULT) | options).items():
            now = getattr(self.given, name)
            close = isinstance(now, float) and then and math.isclose(now, then, rel_tol=1e-9)
            if not (close or now == then or (now is None and name in header["derived"])):
                conflicts.append(f"{name} was {then!r} and is now {now!r}")
        if conflicts:
            raise self.refusal(f"was written with conflicting options: {'; '.join(conflicts)}")
        return replace(self.given, **options)

    def refusal(self, why: str) -> ValueError:
        return _refusal(self._path, why)


def stored_meshes(given: Options, ranks: Ranks, plan: dict[str, Any]) -> dict[str, Any] | None:
    """How far an adaptive run had got, if it has a file."""
    header = given.checkpoint and _header(os.path.realpath(given.checkpoint), given, ranks, plan)
    return header["meshes"] if header else None


def _may_finish_as(finish: str | None, header: Any) -> bool:
    """A run that has a shape may choose its end, until the part begins or a draft is done."""
    stages, then = header["run"]["stages"], header["options"]["finish"]
    decided = stages.get("part") or (then == "draft" and stages.get("rounded"))
    return {finish, then} <= {"part", "shape", "draft"} and not decided


def _header(path: str, given: Options, ranks: Ranks, meshes: dict[str, Any] | None) -> Any:
    """That of a run on the same meshes, or None if there is no file yet."""
    header = ranks.comm.bcast(ranks.on_root(lambda: _read(path, given.resume)))
    if header is None:
        return None
    if missing := ENTRIES - header.keys():
        raise _refusal(path, f"is damaged, or not HomotopyTR's (it lacks {min(missing)!r})")
    then = header["meshes"]
    if not (then and meshes):
        if then or meshes:
            raise _refusal(path, f"was written by {'minimize_adaptive' if then else 'minimize'}")
        return header
    if not np.allclose(then["first"], meshes["first"], 1e-9, 0):
        raise _refusal(path, "was written for another mesh")
    for name in ("refinements", "uniform"):
        if then[name] != meshes[name]:
            raise _refusal(path, f"was written with {name}={then[name]}")
    return header


def _read(path: str, resume: bool) -> Any:
    if not os.path.exists(path):
        return None
    if not resume:
        raise FileExistsError(
            f"The checkpoint {path} exists. Set resume=True to go on from it, or "
            "delete it or name another file to start afresh."
        )
    try:
        version = read_version(path)
        if version <= VERSION:
            return migrated(read_header(path), version, read_nodes(path))
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:  # The system's, and not HDF5's.
            raise OSError(
                f"The checkpoint {path} cannot be opened ({error.strerror}), though it "
                "may well be sound. Check its permissions and its file system."
            ) from error
        raise _refusal(path, f"is truncated, damaged or not HomotopyTR's ({error})") from error
    raise ValueError(
        f"The checkpoint {path} has format version {version}, which is newer than "
        f"this release's {VERSION}. Upgrade firedrake_htr."
    )


def _refusal(path: str, why: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {why}. It is left as it is: resume with the script "
        "that wrote it, or name another file to start afresh."
    )


def _alike(then: list[Any], now: list[Any]) -> bool:
    """A limit that comes from a solve differs a little on another number of ranks."""
    return np.shape(then) == np.shape(now) and np.allclose(then, now, 1e-7, 0)
