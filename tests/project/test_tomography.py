"""The tomography demo: its physics, its derivative, its score and its files."""

import functools

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.sparse
from firedrake import *
from firedrake.adjoint import *

from benchmarks.problems.demos import imported

demo, tank = imported("tomography"), imported("eit.tank")
Instrument = imported("eit.instrument").Instrument
images, files = demo.images, demo.files


@functools.cache
def target():
    """A resistive disc at the upper left, and a conductive one at the lower right."""
    z = (images.X + 1j * images.Y) / tank.RADIUS
    truth = 1 * (abs(z + 0.3 - 0.4j) < 0.25) + 2 * (abs(z - 0.45 + 0.2j) < 0.25)
    return *demo.simulate.recordings(np.random.default_rng(0), truth, 20), truth


def test_a_centred_inclusion_changes_the_resistance_as_on_paper():
    """Mode m sees 1 + 2e/(1 − e) times the impedance, with e = ρ²ᵐ (1 − σ)/(1 + σ)."""
    mesh, sigma = tank.disc(20), Constant(1)
    radii = np.unique(np.linalg.norm(mesh.coordinates.dat.data_ro, axis=1).round(9))
    ring = radii[np.searchsorted(radii, 0.5 * tank.RADIUS)]
    cells, x = Function(FunctionSpace(mesh, "DG", 0)), SpatialCoordinate(mesh)
    model = tank.Tank(mesh, cells, 2, contact=1.0)  # So poor a contact shunts nothing.
    currents, powers = np.cos(2 * tank.PITCH * np.arange(32)), []
    for value in (1, 5):
        sigma.assign(value)
        cells.interpolate(conditional(dot(x, x) < Constant(ring**2), sigma, 1))
        powers.append(currents @ np.linalg.pinv(model.conductance(), 1e-9) @ currents)
    echo = -4 / 6 * (ring / tank.RADIUS) ** 4
    assert powers[1] - powers[0] == pytest.approx(
        16**2 / np.pi / 2 * 2 * echo / (1 - echo), rel=0.02
    )


def test_the_misfit_has_its_derivative():
    rf, rng = demo.misfit_of(*target()[:2], 10), np.random.default_rng(0)
    V = rf.controls[0].function_space()
    at, towards = ([Function(V, val=rng.uniform(0, 0.4, V.dim())) for _ in "ab"] for _ in "ab")
    assert taylor_test(rf, at, towards) > 1.95


def test_the_calibration_finds_the_instrument():
    reference, water = target()[0], tank.Tank(tank.disc(10), Constant(1)).conductance()
    gains = np.random.default_rng(0).normal(1, 0.01, 32)
    true = Instrument(3 * reference.currents, reference.pairs, gains / gains.mean(), 2e-3)
    readings = true.read(true.potentials(water))
    found = Instrument.ideal(reference.currents, reference.pairs).calibrated(water, readings)
    assert found.gains == pytest.approx(true.gains, abs=1e-3)
    assert found.leak == pytest.approx(2e-3, rel=0.05)


def test_the_score_is_the_structural_similarity():
    truth = target()[2]
    found = np.roll(truth, 12, axis=1)

    def mean(x):
        blur = functools.partial(
            scipy.ndimage.gaussian_filter, sigma=80, mode="constant", truncate=2
        )
        return blur(1.0 * x) / blur(np.ones(x.shape))

    halves = []
    for a, b in ((truth == kind, found == kind) for kind in (1, 2)):
        p, q = mean(a), mean(b)
        spread = (2 * (mean(a * b) - p * q) + 9e-4) / (
            mean(a * a) - p**2 + mean(b * b) - q**2 + 9e-4
        )
        halves.append(np.mean((2 * p * q + 1e-4) / (p**2 + q**2 + 1e-4) * spread))
    assert images.score(truth, found) == pytest.approx(np.mean(halves))
    assert images.score(truth, truth) == pytest.approx(1)


def test_the_difficulties_leave_the_organisers_numbers_of_values():
    left = [np.isfinite(target()[0].at_difficulty(level).readings).sum() for level in range(1, 8)]
    assert left == [2356, 1624, 1404, 1200, 1012, 630, 513]


@pytest.fixture
def written(tmp_path):
    """The organisers' files, and a way to write one of them differently."""
    reference, recording, truth = target()
    currents, pairs = reference.currents.T, reference.pairs.astype(np.int16)
    contents = {
        "ref": {"Injref": currents, "Mpat": pairs, "Uelref": reference.readings.reshape(-1, 1)},
        "data1": {
            "Inj": currents,
            "Mpat": pairs,
            "Uel": recording.at_difficulty(2).readings.reshape(-1, 1),
        },
        "true1": {"truth": truth},
    }

    def write(name, **changes):
        changed = {key: changes.get(key, lambda x: x)(x) for key, x in contents[name].items()}
        scipy.io.savemat(
            tmp_path / f"{name}.mat", {k: x for k, x in changed.items() if x is not None}
        )

    for name in contents:
        write(name)
    return write


@pytest.mark.long
def test_the_script_finds_both_kinds_and_none_in_water(written, tmp_path, monkeypatch, capsys):
    reference, _, truth = target()
    again = np.random.default_rng(1).normal(1.01 * reference.readings, 1e-4).ravel()
    written("data1", Uel=lambda _: again)
    (tmp_path / "data1.mat").rename(tmp_path / "data12.mat")
    written("data1")
    monkeypatch.setattr(demo, "reconstruct", functools.partial(demo.reconstruct, n=10))
    demo.main([str(tmp_path), str(tmp_path / "new" / "out")])
    found, water = (
        scipy.io.loadmat(tmp_path / "new" / "out" / f"{name}.mat")["reconstruction"]
        for name in (1, 12)
    )
    assert found.shape == water.shape == (256, 256) and not water.any()
    assert (found[77, 90], found[154, 186]) == (1, 2) and images.score(truth, found) > 0.85
    said = capsys.readouterr().out
    assert f"1: score {images.score(truth, found):.3f}" in said and said.count("score") == 1
    assert (tmp_path / "new" / "out" / "12.png").exists()


def test_rows_columns_and_other_strengths_of_current_read_alike(written, tmp_path):
    def readings():
        reference, targets = files.read_folder(tmp_path)
        return np.stack([reference.readings, targets["1"][0].readings])

    columns = readings()
    written("ref", Uelref=np.transpose)
    written("data1", Uel=lambda x: 2 * x.T, Inj=lambda x: 2 * x)
    assert np.isnan(columns).sum() == 2356 - 1624
    np.testing.assert_array_equal(readings(), columns)


def read_back(folder):
    return files.read_folder(folder)[1]["1"][0].readings


def off(columns):
    """With NaN for the two electrodes that difficulty 2 lacks."""
    return np.where(np.arange(32)[:, None] < 2, np.nan, columns)


@pytest.mark.parametrize(
    "changes",
    [
        {"Uel": np.nan_to_num},
        {"Uel": lambda x: scipy.sparse.csc_matrix(np.nan_to_num(x))},
        {"Inj": off, "Mpat": off},
        {"Inj": lambda x: np.nan_to_num(off(x))},
    ],
)
def test_what_is_missing_may_be_written_in_several_ways(written, tmp_path, changes):
    expected = read_back(tmp_path)
    written("data1", **changes)
    np.testing.assert_array_equal(read_back(tmp_path), expected)


def test_files_are_found_in_any_letter_case_and_the_rest_are_named(written, tmp_path):
    for old, new in (("ref", "REF.MAT"), ("data1", "Data2.mat"), ("true1", "2_true.mat")):
        (tmp_path / f"{old}.mat").rename(tmp_path / new)
    written("true1")
    (tmp_path / "notes.mat").touch()
    with pytest.warns(UserWarning) as caught:
        targets = files.read_folder(tmp_path)[1]
    assert list(targets) == ["2"] and (targets["2"][1] == target()[2]).all()
    assert ["notes.mat" in str(each.message) for each in caught] == [True, False]
    assert "true1.mat is left out" in str(caught[1].message)


def other_order(readings):
    return readings.reshape(76, 31).T.reshape(-1, 1)


def both(write, readings=None, currents=None):
    """The same change in the reference and in the recording, which has all its readings."""
    whole = target()[1].readings.reshape(-1, 1)
    readings, currents = readings or (lambda x: x), currents or (lambda x: x)
    write("ref", Uelref=readings, Injref=currents)
    write("data1", Uel=lambda _: readings(whole), Inj=currents)


def hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["Uel"] = np.ones(3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda write, at: (at / "ref.mat").unlink(), "ref.mat is missing"),
        (lambda write, at: (at / "data1.mat").unlink(), "has no dataK.mat"),
        (lambda write, at: write("ref", Mpat=lambda x: None), "ref.mat has no variable Mpat"),
        (lambda write, at: write("data1", Uel=lambda x: x[1:]), r"Uel has the shape \(2355, 1\)"),
        (lambda write, at: write("data1", Uel=lambda x: x.reshape(76, 31)), "must be a vector"),
        (lambda write, at: write("data1", Inj=np.transpose), "needs 32 rows"),
        (lambda write, at: write("data1", Inj=lambda x: x[::-1]), "not that of ref.mat"),
        (lambda write, at: write("data1", Uel=lambda x: x * np.nan), "too few"),
        (lambda write, at: write("data1", Uel=lambda x: x + np.inf), "infinity"),
        (lambda write, at: write("data1", Uel=lambda x: "text"), "real numbers"),
        (lambda write, at: write("data1", Uel=lambda x: np.nan_to_num(x, nan=-999)), "all -999"),
        (lambda write, at: write("data1", Uel=other_order), "other order"),
        (lambda write, at: write("data1", Uel=lambda x: 1e3 * x), "one unit"),
        (lambda write, at: both(write, readings=other_order), "water alone.*other order"),
        (lambda write, at: both(write, currents=np.fliplr), "not fitted by water alone"),
        (lambda write, at: both(write, currents=np.abs), "Injref does not add up to zero"),
        (lambda write, at: write("ref", Mpat=np.abs), "Mpat does not add up to zero"),
        (lambda write, at: (at / "DATA01.mat").touch(), "name the same thing"),
        (lambda write, at: write("true1", truth=lambda x: x[1:]), "must be 256 × 256"),
        (lambda write, at: hdf5(at / "data1.mat"), "v7.3"),
        (lambda write, at: (at / "data1.mat").write_text("1,2,3"), "cannot be read as a MATLAB"),
        (lambda write, at: (at / "out").touch(), "cannot be written"),
    ],
)
def test_bad_files_end_the_script_with_their_cause(written, tmp_path, fault, words):
    fault(written, tmp_path)
    with pytest.raises(SystemExit, match=words):
        demo.main([str(tmp_path), str(tmp_path / "out")])
    assert not (tmp_path / "out" / "1.mat").exists()
