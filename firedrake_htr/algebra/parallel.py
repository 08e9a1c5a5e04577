"""Reductions over distributed arrays, and ways to fail on all ranks together.

A nodal vector is a NumPy array of the entries that this rank owns.
"""

from __future__ import annotations

import functools
import gc
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

import h5py
import numpy as np
from firedrake.utils import FIREDRAKE_UID
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from .arrays import Array, Mask
from .arrays import Indices as Indices

#: In a saved state, these mark the vectors that a checkpoint stores by node and that a refinement
#: carries to the next mesh: a function's values, and assembled derivatives. Several may be rows.
Nodal = Annotated[Array, "nodal"]
Assembled = Annotated[Array, "assembled"]
#: And this marks a large array that the first rank has whole.
Whole = Annotated[NDArray[Any], "whole"]
#: The nodes on each rank from which a mesh's memory is worth the time of a collection.
WORTH_COLLECTING = 20_000
T = TypeVar("T")
E = TypeVar("E", bound=BaseException)

#: Seconds that a rank with an exception waits for the others before it raises alone.
PATIENCE = 20.0


class Ranks:
    """Collective operations on one communicator."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.serial = comm.size == 1
        self.root = comm.rank == 0

    def add(self, local: Any) -> Any:
        """Sum a number or a small array over the ranks."""
        if self.serial:
            return local
        total = np.array(local, dtype=float, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total if total.ndim else float(total)

    def sum(self, x: Array) -> float:
        return float(self.add(x.sum()))

    def dot(self, x: Array, y: Array) -> float:
        return float(self.add(np.vdot(x, y)))

    def count(self, mask: Mask) -> int:
        return int(self.add(np.count_nonzero(mask)))

    def any(self, flag: Any) -> bool:
        return bool(self.add(float(bool(flag))))

    def max(self, x: Array, initial: float = 0.0) -> float:
        local = float(x.max(initial=initial))
        if self.serial:
            return local
        # MPI's maximum may drop a NaN on some ranks and keep it on others.
        return float(np.max(self.comm.allgather(local)))

    def min(self, x: Array, initial: float = np.inf) -> float:
        return -self.max(-x, -initial)

    def gather(self, x: NDArray[Any]) -> NDArray[Any]:
        """Join the last axis on the first rank; the others get their own part back."""
        parts = None if self.serial else self.comm.gather(x)
        return x if parts is None else np.concatenate(parts, axis=-1)

    def joined(self, rows: Any) -> Any:
        """The rows of all ranks, on every rank."""
        return rows if self.serial else np.concatenate(self.comm.allgather(rows))

    def offset(self, count: Any) -> int:
        """The sum of the counts of the ranks before this one."""
        return int(sum(self.comm.allgather(count)[: self.comm.rank]))

    def in_shares(self, work: Callable[[Any], Any], rows: Any) -> Any:
        """The rows of `work` for rows that every rank has. Each works out its share."""
        return self.joined(work(np.array_split(rows, self.comm.size)[self.comm.rank]))

    def scatter(self, x: Array | None, owned: int) -> Array:
        """Undo `gather`."""
        sizes = self.comm.gather(owned)
        parts = None if sizes is None or x is None else np.split(x, np.cumsum(sizes)[:-1], axis=-1)
        return self.comm.scatter(parts)

    def on_root(self, work: Callable[[], T]) -> T | None:
        """Do `work` on the first rank alone, and raise its exception everywhere."""
        return self.on_each(work if self.root else lambda: None)

    def on_each(self, work: Callable[[], Any]) -> Any:
        """Do `work` that takes no other rank, and raise the first exception everywhere."""
        result, error = None, None
        try:
            result = work()
        except Exception as caught:
            error = caught
        if error := self.first(error):
            raise error
        return result

    def first(self, error: E | None) -> E | None:
        """The exception of the first rank that has one, so that all ranks act on the same."""
        if self.serial or not self.any(error is not None):
            return error
        errors = self.comm.allgather(_portable(error))
        rank = next(rank for rank, other in enumerate(errors) if other is not None)
        return error if rank == self.comm.rank else errors[rank]


#: For work that takes no other rank.
ALONE = Ranks(MPI.COMM_SELF)


class Team:
    """Every rank of a run: those of the mesh and, in an ensemble, the same of each member."""

    def __init__(self, comm: MPI.Comm, members: MPI.Comm = MPI.COMM_SELF) -> None:
        # Private communicators keep these messages apart from any that the user's code left open.
        self.mesh, self.members = Ranks(comm.Dup()), Ranks(members.Dup())
        self._given = comm
        #: False once a rank has raised alone: no collective call is safe after that.
        self.intact = True
        self._interrupted = False
        self._shared: int | None = None

    def close(self) -> None:
        if self.intact:
            agree_on_names(self._given)
            self.mesh.comm.Free()
            self.members.comm.Free()

    @contextmanager
    def together(self) -> Iterator[None]:
        """Turn an exception on some ranks into one on all of them.

        The others may be stuck in a collective call that the failed rank never reached. It
        then raises alone, and Firedrake's exception hook aborts the job.
        """
        error = None
        try:
            yield
        except BaseException as caught:
            if not self.intact:
                raise
            error = caught
        if not self.mesh.serial:
            arrived = self.mesh.comm.Ibarrier()
            deadline = time.monotonic() + PATIENCE
            while error is not None and not arrived.Test():
                if time.monotonic() > deadline:
                    self.intact = False
                    raise error
                time.sleep(1e-3)
            arrived.Wait()
        error = self.members.first(self.mesh.first(error))
        if error is not None:
            self._shared = id(error)
            raise error

    @contextmanager
    def raising_alike(self, *kinds: type[Exception]) -> Iterator[None]:
        """Surround code whose errors of these kinds come from checks that all ranks make."""
        try:
            yield
        except kinds as error:
            self._shared = id(error)
            raise

    def shares(self, error: BaseException) -> bool:
        """Whether every rank is known to be raising `error`, so that collective calls are safe."""
        alone = self.mesh.serial and self.members.serial
        return alone or (self.intact and id(error) == self._shared)

    def any(self, flag: Any) -> bool:
        return self.members.any(self.mesh.any(flag))

    def agree(self, value: T) -> T:
        """The first member's value."""
        return value if self.members.serial else self.members.comm.bcast(value)

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Hold the first Ctrl-C back for `check_interrupt`; a second one raises at once."""

        def note(*_: object) -> None:
            if self._interrupted:
                self.intact = self.mesh.serial and self.members.serial
                raise KeyboardInterrupt
            self._interrupted = True

        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def check_interrupt(self) -> None:
        """Raise KeyboardInterrupt on every rank if any has had a Ctrl-C."""
        with self.together():
            if self._interrupted:
                raise KeyboardInterrupt


def agree_on_names(comm: MPI.Comm) -> None:
    """Let the next Function have the same default name on every rank, as a CheckpointFile needs.

    Each rank numbers its Functions by itself. pyadjoint copies one for a tape only if an earlier
    tape has been collected as garbage, which happens at another time on each rank.
    """
    if comm.size > 1:
        comm.Set_attr(FIREDRAKE_UID, comm.allreduce(comm.Get_attr(FIREDRAKE_UID) or 0, MPI.MAX))


def close_forgotten_files(team: Team) -> None:
    """Collect any open HDF5 file that is garbage, now that all ranks can close it together."""
    if team.any(
        h5py.h5f.get_obj_count(h5py.h5f.OBJ_ALL, h5py.h5f.OBJ_ALL & ~h5py.h5f.OBJ_DATATYPE)
    ):
        gc.collect()


def free_old_meshes(comm: MPI.Comm, nodes: int) -> None:
    """Tapes, meshes and solvers refer to each other, so only a collection frees them.

    Python's own may not come for many meshes. `nodes` are those of one of them, on all ranks.
    """
    if nodes > WORTH_COLLECTING * comm.size:
        gc.collect()
    PETSc.garbage_cleanup(comm)


def end_together(comm: MPI.Comm) -> None:
    """Keep a job whose ranks are all of `comm` from hanging as it exits.

    PETSc ends with a collective sweep of its garbage, which a rank skips if it has freed its last
    object, and with that PETSc's own communicator. One object that is never freed prevents it.
    """
    if comm.size > 1 and MPI.Comm.Compare(comm, MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT):
        _hold_the_world()


@functools.cache
def _hold_the_world() -> None:
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def _portable(error: BaseException | None) -> BaseException | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {type(error).__name__}: {error}")
