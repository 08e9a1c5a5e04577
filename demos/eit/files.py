"""The organisers' MATLAB files."""

import re
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io

from .images import PIXELS
from .tank import ELECTRODES

#: Fewer readings than this cannot locate an object.
FEWEST = 50
#: The files' names, in any letter case. The organisers write both true1 and 1_true.
NAMES = {
    "ref": r"ref",
    "data": r"data[ _-]?\d+",
    "truth": r"tru(e|th)[ _-]?\d+|\d+[ _-]?tru(e|th)",
}
#: The share of a pattern's currents that may be unaccounted for.
IMBALANCE = 0.02
#: How far a recording may be from the water's: in form, and by a factor. The training targets are
#: up to 13% and 7% off.
LARGEST_CHANGE, LARGEST_SCALE = 0.5, 3.0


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
    found = _named_files(folder)
    water = found.pop(("ref", None), (None, folder / "ref.mat"))[1]
    reference, targets = _recording(water, "Injref", "Uelref"), {}
    for number in sorted(number for kind, number in found if kind == "data"):
        name, path = found.pop(("data", number))
        recording = _matched(_recording(path, "Inj", "Uel"), reference, path)
        truth = found.pop(("truth", number), None)
        targets[name] = recording, truth and _truth(truth[1])
    if not targets:
        raise BadData(f"{folder} has no dataK.mat. Name the recordings data1.mat, data2.mat, ...")
    for name, path in found.values():
        warnings.warn(f"{path} is left out, since there is no data{name}.mat.", stacklevel=2)
    return reference, targets


def prepare(folder):
    """Make the folder for the results, and see that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise BadData(f"{folder} cannot be written ({error.strerror}). Name another.") from error


def _named_files(folder):
    """For each kind and number, the number as it is written and the file."""
    found = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() != ".mat" or path.name.startswith("."):
            continue
        matches = {kind: re.fullmatch(name, path.stem, re.I) for kind, name in NAMES.items()}
        if not (kind := next((kind for kind, match in matches.items() if match), None)):
            warnings.warn(
                f"{path} is left out: it is not named ref.mat, dataK.mat or trueK.mat.",
                stacklevel=3,
            )
            continue
        name = "".join(filter(str.isdigit, path.stem))
        if (key := (kind, int(name) if name else None)) in found:
            raise BadData(f"{found[key][1]} and {path} name the same thing. Remove one of them.")
        found[key] = name, path
    return found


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
    # A sparse or an integer array has no NaN, and no real reading is exactly 0.
    readings = np.where(readings == 0, np.nan, readings).reshape(shape)
    if np.isfinite(readings).sum() >= FEWEST:
        _refuse_fillers(readings, path, values)
        readings[~_usable(currents, np.isfinite(readings).any(axis=1), path, drive)] = np.nan
        readings[:, ~_usable(pairs, np.isfinite(readings).any(axis=0), path, "Mpat")] = np.nan
    if (count := np.isfinite(readings).sum()) < FEWEST:
        raise BadData(
            f"{path}: {values} has {count} values that are not NaN or 0, and whose columns of "
            f"{drive} and Mpat are known: too few."
        )
    return Recording(np.nan_to_num(currents.T), np.nan_to_num(pairs), readings)


def _refuse_fillers(readings, path, name):
    """A number such as −999 that stands for a missing reading fills whole patterns."""
    for row in readings:
        if len(row := row[np.isfinite(row)]) > 2 and not np.ptp(row):
            raise BadData(
                f"{path}: {name} has a pattern whose readings are all {row[0]:g}. Write NaN for "
                "missing ones."
            )


def _usable(columns, used, path, name):
    """Which patterns of currents, or of differences, are known.

    A row of NaN is an electrode that is off. What goes in must come out, so each column adds up to
    zero, unless it needs such an electrode.
    """
    if np.isinf(columns).any():
        raise BadData(f"{path}: {name} holds infinity. Write NaN for a missing electrode.")
    sizes = np.nansum(np.abs(columns), axis=0)
    balanced = (sizes > 0) & (np.abs(np.nansum(columns, axis=0)) <= IMBALANCE * sizes)
    for k in np.flatnonzero(used & ~balanced & np.isfinite(columns).all(axis=0)):
        fault = "does not add up to zero" if sizes[k] else "is all zero"
        raise BadData(
            f"{path}: column {k + 1} of {name} {fault}, so it is no pattern, and yet it has "
            "readings. Mend it, or write NaN for those."
        )
    return balanced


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
    readings = recording.readings / strengths
    scale, miss = _fit(readings, reference.readings)
    if miss > LARGEST_CHANGE:
        cause = other_order(readings, reference.readings) or "Check that it is of the same tank"
        raise BadData(
            f"{path}: Uel differs from ref.mat's by {miss:.0%}, more than objects do. {cause}."
        )
    if not 1 / LARGEST_SCALE < scale < LARGEST_SCALE:
        raise BadData(
            f"{path}: Uel is {scale:.3g} times the readings of ref.mat. Give both in one unit, and "
            "with one sign."
        )
    return replace(reference, readings=readings)


def other_order(readings, expected):
    """The remedy, if the readings are those expected once their vector is folded the other way."""
    folded = readings.reshape(readings.shape[::-1]).T
    if _fit(folded, expected)[1] > LARGEST_CHANGE:
        return ""
    return (
        "Its readings are in the other order: list those of the first pattern, then those of the "
        "second, and so on"
    )


def _fit(readings, expected):
    """The best factor on what is expected, and the share of the readings that it leaves."""
    a, b = (x[np.isfinite(readings + expected)] for x in (readings, expected))
    if not (a.any() and b.any()):
        return 0.0, 1.0
    scale = a @ b / (b @ b)
    return scale, np.linalg.norm(a - scale * b) / np.linalg.norm(a)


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
        raise BadData(f"{path} is missing. docs/index.md says where to get the data.")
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
