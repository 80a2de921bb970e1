"""Estimators, results and streams through pickle and joblib, into other processes and releases."""

import gc
import io
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from fixtures import kept, write_pickles
from sklearn.base import BaseEstimator

import estimkit as ek
from estimkit._compiler.native.struct import Struct

FIXTURES = Path(__file__).parents[1] / "fixtures"

# A pickle finds these by module and name. Once released, each needs an old name if it moves.
PRIVATE = {
    "estimkit._data.calendar.Unit",
    "estimkit._data.covariance.ScaledFunction",
    "estimkit._data.pickling.load_function",
    "estimkit._data.rows.Rows",
    "estimkit._runtime.sampling.SeededSettings",
    "estimkit._runtime.timeline.End",
    "estimkit.filters._base.expectations.Timing",
    "estimkit.filters._stream.cursor.Mark",
    "estimkit.filters._stream.history.History",
    "estimkit.filters._stream.history.Reading",
    "estimkit.filters._stream.history.Row",
    "estimkit.metrics._diagnose.checks.Check",
    "estimkit.metrics._diagnose.report.Traces",
    "estimkit.models._base.Shape",
    "estimkit._runtime.wiring.Settings",
}


def entries(path):
    """(name, the object's pickle, what it should do) for each that this Python can read."""
    folders = ("any-python/", f"python-{sys.version_info.major}.{sys.version_info.minor}/")
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.startswith(folders)]
        return [(name, *pickle.loads(archive.read(name))) for name in names]


def assert_behaves(name, got, expected, tolerance):
    assert expected and expected.keys() <= got.keys(), name
    for part, values in expected.items():
        np.testing.assert_allclose(
            got[part], values, rtol=tolerance, atol=tolerance, err_msg=f"{part} of {name}"
        )


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("pickles") / "now.zip"
    write_pickles.write(path)
    return entries(path)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("pickles_*.zip")), ids=lambda p: p.stem)
def test_a_released_versions_pickles_still_work(path):
    stored = entries(path)
    assert len(stored) > 50
    for name, content, expected in stored:
        assert_behaves(name, kept.exercise(pickle.loads(content)), expected, 1e-8)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("names_*.txt")), ids=lambda p: p.stem)
def test_every_name_that_a_released_version_could_pickle_is_found(path):
    for line in path.read_text().split():
        module, name = line.rsplit(".", 1)
        found = pickle.loads(f"c{module}\n{name}\n.".encode())
        assert found.__name__ == name, line


def test_public_classes_and_functions_pickle_under_their_public_names():
    for module in (ek, ek.models, ek.metrics, ek.plotting, ek.datasets):
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            assert b"._" not in pickle.dumps(thing)
            assert pickle.loads(pickle.dumps(thing)) is thing


CHILD = """
import pickle, sys, joblib
from fixtures import kept
with open(sys.argv[1], "rb") as file:
    groups = [pickle.load(file), joblib.load(sys.argv[2], mmap_mode="r")]
with open(sys.argv[3], "wb") as file:
    pickle.dump([[kept.exercise(thing) for thing in group] for group in groups], file)
"""


def test_a_new_process_gets_the_same_bits(written, tmp_path):
    paths = [tmp_path / name for name in ("plain.pkl", "mapped.joblib", "results.pkl")]
    things = [pickle.loads(content) for _, content, _ in written]
    paths[0].write_bytes(pickle.dumps(things))
    joblib.dump(things, paths[1])
    search = os.pathsep.join([str(FIXTURES.parent), str(Path(ek.__file__).parents[1])])
    subprocess.run(
        [sys.executable, "-c", CHILD, *paths], env={**os.environ, "PYTHONPATH": search}, check=True
    )
    for results in pickle.loads(paths[2].read_bytes()):
        for (name, content, expected), got in zip(written, results, strict=True):
            assert_behaves(name, got, kept.exercise(pickle.loads(content)), 0)
            # A loaded stream finds out afresh that its covariance has settled, to rounding.
            assert_behaves(name, got, expected, 1e-15 if "stream" in name else 0)


class Recorder(pickle.Unpickler):
    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.found = {}

    def find_class(self, module, name):
        found = self.found[f"{module}.{name}"] = super().find_class(module, name)
        return found


def test_pickles_name_every_public_estimator_and_few_private_classes(written):
    found = {}
    for name, content, _ in written:
        recorder = Recorder(content)
        recorder.load()
        found.update(recorder.found)
        assert len(content) < 30_000, name
    public = {getattr(each, name) for each in (ek, ek.models, ek.metrics) for name in each.__all__}
    estimators = {c for c in public if isinstance(c, type) and issubclass(c, BaseEstimator)}
    assert estimators <= set(found.values())
    others = {name for name, value in found.items() if value not in public} - PRIVATE
    plain = ("numpy.", "collections.deque", "fixtures.kept.")
    assert not {name for name in others if not name.startswith(plain)}


def addresses_in_use():
    """Of every struct, of the buffers that it points to, and of the code that it calls."""
    words = set()
    for struct in (each for each in gc.get_objects() if issubclass(type(each), Struct)):
        pointers = (word for word, kind in struct.layout.values() if kind not in ("int", "float"))
        words.update([struct.address], (struct._words[word] for word in pointers))
    return np.array([word for word in words if word >= 2**32])


def holds_any(content, addresses):
    """Pickle writes an integer, and NumPy an int64, starting with the low six bytes."""
    windows = np.lib.stride_tricks.sliding_window_view(np.frombuffer(content, np.uint8), 6)
    return np.isin(windows @ 256 ** np.arange(6), addresses).any()


def test_no_address_is_stored(written):
    things = [pickle.loads(content) for name, content, _ in written if name.startswith("python")]
    for thing in things:
        kept.exercise(thing)
    addresses = addresses_in_use()
    assert holds_any(pickle.dumps({"leak": int(addresses[0])}), addresses)
    assert not holds_any(pickle.dumps(things), addresses)


def test_a_pickle_does_not_grow_with_the_rows_that_were_seen():
    def sizes(n_rows):
        Z = np.resize(kept.DATA, (n_rows, 2))
        fitted = ek.KalmanFilter().fit(Z)
        live = fitted.stream(lag=2)
        for z in Z:
            live.predict()
            live.update(z)
        return np.array([len(pickle.dumps(each)) for each in (fitted, live)])

    assert (sizes(1000) - sizes(10)).max() < 20


def test_names_dates_and_series_labels_come_along():
    frame = pd.DataFrame(kept.DATA, columns=["a", "b"]).assign(
        at=pd.date_range("2024-03-30", periods=48, freq="h", tz="UTC"), run=["x", "y"] * 24
    )
    fitted = ek.KalmanFilter(time="at", series="run", start="fitted").fit(frame[:40])
    later = frame[40:][["b", "run", "at", "a"]]
    expected = fitted.filter(later)
    for got in (
        pickle.loads(pickle.dumps(fitted)).filter(later),
        pickle.loads(pickle.dumps(expected)),
    ):
        pd.testing.assert_frame_equal(got.to_frame(), expected.to_frame(), check_exact=True)
