"""What export_c writes, what it refuses, and what it does with names."""

import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import firmware
from support.exported import CASES, DENSE, F3, H3

import estimkit as ek

MODEL = ek.LinearModel(F3, H3)
Z = np.random.default_rng(0).normal(size=(30, 2))


def plain(kind=ek.KalmanFilter, model=MODEL, **changes):
    return kind(model, **DENSE | changes)


def test_names_are_text(tmp_path):
    states = [
        "*/ #include",
        "int",
        "1 é",
        "1_E",
        "1 e",
        "",
        "θ",
        "??/\nx\\",
        "/*",
        "速度",
        "a" * 999,
    ]
    columns = ["INT", "int", "\x00", "m/s\u202e"]
    model = ek.Model(
        lambda x, u, **p: x * p["*/"] + u[0], lambda x: x[:3], states, params={"*/": 0.5}
    )
    kf = ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0, x0=np.zeros(11), P0=1.0, inputs=columns[3:])
    log = pd.DataFrame(np.ones((5, 4)), columns=columns)
    ek.export_c(kf, tmp_path, "kf", X=log, self_test=3)
    header = (tmp_path / "kf.h").read_text("ascii")
    found = dict(re.findall(r"(KF_[XZ]_\w+) = (\d+)", header))
    assert len(found) == len(states) + 3
    assert [found[f"KF_{k}"] for k in ("X_INT", "X_1_E", "X_THETA", "Z_INT")] == list("1361")
    for options in ({"flags": ["-std=c99"]}, {"flags": ["-x", "c++"], "name": "c++"}):
        assert subprocess.call([firmware.build(tmp_path, "kf.c", "kf_test.c", **options)]) == 0


def test_two_filters_share_a_translation_unit(tmp_path):
    for name in ("int", "b"):
        ek.export_c(plain(outliers="gate"), tmp_path, name)
    (tmp_path / "both.c").write_text(
        '#include "int.c"\n#include "b.c"\nint main(void) {return 0;}\n'
    )
    firmware.build(tmp_path, "both.c", flags=["-std=c99"])


AGAIN = """
import pickle, sys, estimkit as ek
ek.export_c(pickle.load(sys.stdin.buffer), sys.argv[1], dtype="float32")
"""


def test_the_text_is_always_the_same(tmp_path):
    kf, Z, u, t = CASES["linear_with_long_gaps"]()
    first = ek.export_c(kf.fit(Z, u=u, t=t), tmp_path / "first", dtype="float32").files
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[:0] = {sys.path}{AGAIN}", tmp_path],
        input=pickle.dumps(kf),
        env=os.environ | {"PYTHONHASHSEED": "7"},
        check=True,
    )
    assert [each.read_bytes() for each in first] == [
        (tmp_path / f.name).read_bytes() for f in first
    ]


def test_only_its_own_files_are_replaced(tmp_path):
    header, source = ek.export_c(plain(), tmp_path / "a" / "b", "kf").files
    before = source.read_text()
    ek.export_c(plain(R=3.0), str(header.parent), "kf")
    assert source.read_text() != before
    source.write_text("mine")
    before = header.read_text()
    with pytest.raises(FileExistsError, match=r"kf\.c exists"):
        ek.export_c(plain(), header.parent, "kf", "float32")
    assert (header.read_text(), source.read_text()) == (before, "mine")
    assert sorted(header.parent.iterdir()) == [source, header]


def test_a_full_disk_leaves_the_old_files(tmp_path, monkeypatch):
    before = {each: each.read_bytes() for each in ek.export_c(plain(), tmp_path).files}
    write = Path.write_bytes

    def cut_short(path, data):
        if write(path, data[:9000]) == 9000:
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", cut_short)
    with pytest.raises(OSError, match="No space"):
        ek.export_c(plain(), tmp_path, dtype="float32")
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


IN_PYTHON = ek.Model(lambda x: x, lambda x: np.frombuffer(np.asarray(x).tobytes())[:2], 3)
WITH_INPUTS = ek.Model(lambda x, u: x + u, lambda x: x[:2], 3)
FLEET = ek.Model(lambda x, k: k * x, lambda x: x[:2], 3, params={"k": ek.models.PerSeries([1, 2])})
REFUSED = {
    "h cannot be exported as C: it runs in Python, because": (
        plain(ek.ExtendedKalmanFilter, IN_PYTHON), {"X": Z},
    ),
    "ParticleFilter cannot be exported": (plain(ek.ParticleFilter), {}),
    "IMM cannot be exported": (ek.IMM([plain(), plain()], np.full((2, 2), 0.5)), {}),
    "Its best_estimator_ can": (ek.CovarianceMatching(plain()), {}),
    "R is a stack.*set s.R": (plain(R=np.tile(np.eye(2), (30, 1, 1))), {"X": Z}),
    "F is a stack": (plain(model=ek.LinearModel(np.tile(F3, (30, 1, 1)), H3)), {}),
    "InformationFilter cannot do": (plain(ek.InformationFilter), {"dtype": "float32"}),
    "finds its start in the data": (plain(x0=None), {}),
    "for each series": (plain(ek.ExtendedKalmanFilter, FLEET), {}),
    "not fitted": (ek.KalmanFilter(), {}),
    "is not fitted": (ek.MaximumLikelihood(), {}),
    "sizes of the data": (plain(ek.ExtendedKalmanFilter, WITH_INPUTS), {}),
    "one of estimkit's filters": (MODEL, {}),
    "dtype must be": (plain(), {"dtype": "float16"}),
    "dtype must": (plain(), {"dtype": "real"}),
    "must be a letter": (plain(), {"name": "../up"}),
    "a letter and then": (plain(), {"name": "kf\n"}),
    "would hide": (plain(), {"name": "math"}),
    "self_test needs a log": (plain(), {"self_test": True}),
    "self_test must": (plain(), {"self_test": -1, "X": Z}),
    "u and t belong": (plain(), {"t": [0.0]}),
}  # fmt: skip


@pytest.mark.parametrize("reason", REFUSED)
def test_a_refusal_gives_the_reason_and_writes_nothing(reason, tmp_path):
    estimator, options = REFUSED[reason]
    with pytest.raises(ValueError, match=reason):
        ek.export_c(estimator, tmp_path / "firmware", **options)
    assert not any(tmp_path.iterdir())


def test_the_estimator_is_left_alone(tmp_path):
    model = ek.Model(lambda x, u: u - x, lambda x: x, 1, dt=0.1, continuous=True, hold="smooth")
    kf = ek.ExtendedKalmanFilter(model, Q=1.0, R=1.0).fit(Z[:, 0], u=Z[:, 1])
    before = kf.predict(Z[:, 0], u=Z[:, 1])
    with pytest.warns(match='uses hold="linear"'):
        assert ek.export_c(kf, tmp_path, X=Z[:, 0], u=Z[:, 1]).deviation < 1e-10
    assert model.hold == "smooth" and (kf.predict(Z[:, 0], u=Z[:, 1]) == before).all()
