"""The organisers' MATLAB files."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io

from .images import PIXELS
from .tank import ELECTRODES

#: Fewer readings than this cannot locate an object.
FEWEST = 50


class BadData(ValueError):
    """Its message names the file, the cause and the remedy."""


@dataclass(frozen=True)
class Recording:
    """`currents` and `readings` have a row for each pattern. A missing reading is NaN."""

    currents: np.ndarray
    pairs: np.ndarray
    readings: np.ndarray

    def at_difficulty(self, level):
        """Without the electrodes below 2 (level − 1)."""
        lost, readings = 2 * (level - 1), self.readings.copy()
        readings[self.currents[:, :lost].any(axis=1)] = np.nan
        readings[:, self.pairs[:lost].any(axis=0)] = np.nan
        return replace(self, readings=readings)


def read_folder(folder):
    """The reference, and for each K the recording with its true image or None. All are checked."""
    folder = Path(folder)
    if not folder.is_dir():
        raise BadData(f"{folder} is not a folder. Name the one that holds ref.mat and dataK.mat.")
    reference = _recording(folder / "ref.mat", "Injref", "Uelref")
    names = [m[1] for path in folder.iterdir() if (m := re.fullmatch(r"data(\d+)\.mat", path.name))]
    if not names:
        raise BadData(f"{folder} has no dataK.mat. Name the recordings data1.mat, data2.mat, ...")
    targets = {}
    for name in sorted(names, key=int):
        path, truth = folder / f"data{name}.mat", folder / f"true{name}.mat"
        recording = _matched(_recording(path, "Inj", "Uel"), reference, path)
        targets[name] = recording, _truth(truth) if truth.exists() else None
    return reference, targets


def prepare(folder):
    """Make the folder for the results, and see that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise BadData(f"{folder} cannot be written ({error.strerror}). Name another.") from error


def _recording(path, drive, values):
    currents, pairs, readings = _variables(path, drive, "Mpat", values)
    for name, array in ((drive, currents), ("Mpat", pairs)):
        if array.ndim != 2 or len(array) != ELECTRODES:
            raise BadData(
                f"{path}: {name} has the shape {array.shape}, and needs {ELECTRODES} rows, one "
                "for each electrode."
            )
    shape = currents.shape[1], pairs.shape[1]
    if readings.size != shape[0] * shape[1] or readings.size not in readings.shape:
        raise BadData(
            f"{path}: {values} has the shape {readings.shape}, and must be a vector of "
            f"{shape[0]} × {shape[1]} = {shape[0] * shape[1]} values. Write NaN for missing ones."
        )
    if np.isinf(readings).any():
        raise BadData(f"{path}: {values} holds infinity. Write NaN for a missing value.")
    known = np.outer(np.isfinite(currents).all(axis=0), np.isfinite(pairs).all(axis=0))
    readings = np.where(known, readings.reshape(shape), np.nan)
    if (count := np.count_nonzero(np.nan_to_num(readings))) < FEWEST:
        raise BadData(f"{path}: {values} has {count} values that are not NaN or 0: too few.")
    return Recording(np.nan_to_num(currents.T), np.nan_to_num(pairs), readings)


def _matched(recording, reference, path):
    """The recording as the reference's currents would have given it."""
    if recording.readings.shape != reference.readings.shape:
        raise BadData(
            f"{path}: Inj and Mpat have {recording.readings.shape} columns, and those of ref.mat "
            f"{reference.readings.shape}. Keep every column, and write NaN for missing values."
        )
    kept = np.isfinite(recording.readings + reference.readings)
    if kept.sum() < FEWEST:
        raise BadData(f"{path} has {kept.sum()} values in common with ref.mat: too few.")
    rows, columns = kept.any(axis=1), kept.any(axis=0)
    own, other = recording.currents[rows], reference.currents[rows]
    strengths = np.ones((len(rows), 1))
    strengths[rows, 0] = (own * other).sum(axis=1) / (other**2).sum(axis=1)
    same = np.allclose(own, strengths[rows] * other, 0, 1e-3 * np.abs(own).max())
    if not (same and strengths.all() and (recording.pairs == reference.pairs)[:, columns].all()):
        raise BadData(f"{path}: Inj or Mpat is not that of ref.mat. Use the matching reference.")
    return replace(reference, readings=recording.readings / strengths)


def _truth(path):
    (truth,) = _variables(path, "truth")
    if truth.shape != (PIXELS, PIXELS) or not np.isin(truth, (0, 1, 2)).all():
        raise BadData(
            f"{path}: truth has the shape {truth.shape}, and must be {PIXELS} × {PIXELS} with the "
            "values 0, 1 and 2. Mend it, or remove the file."
        )
    return truth


def _variables(path, *names):
    if not path.is_file():
        raise BadData(f"{path} is missing. docs/tomography.md says where to get the data.")
    try:
        found = scipy.io.loadmat(path)
    except NotImplementedError:
        raise BadData(
            f"{path} is in MATLAB's v7.3 format (HDF5), which cannot be read here. "
            "Save it again with save(..., '-v7')."
        ) from None
    except Exception as error:  # SciPy has no one kind of exception for a damaged file.
        raise BadData(
            f"{path} cannot be read as a MATLAB file ({error}). Fetch it again, or save it with "
            "save(..., '-v7')."
        ) from error
    arrays = []
    for name in names:
        if name not in found:
            others = ", ".join(key for key in found if not key.startswith("__")) or "none"
            raise BadData(f"{path} has no variable {name}. Its variables are: {others}.")
        array = found[name].toarray() if hasattr(found[name], "toarray") else found[name]
        if array.dtype.kind not in "fiub":
            raise BadData(f"{path}: {name} must hold real numbers, not {array.dtype}.")
        arrays.append(array.astype(float))
    return arrays
