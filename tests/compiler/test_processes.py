"""What a new process meets: a cold cache, a folder it cannot write to, no pandas or Dask."""

import compileall
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import estimkit as ek
from estimkit._compiler.native import disk

FIRST_RESULT = """
import estimkit as ek
print(ek.KalmanFilter(Q=1.0, R=2.0, x0=[0.0], P0=1.0).predict([4.0, 4.0]).ravel())
"""
NOTICE = "estimkit: compiling kernels; later runs load them from disk.\n"


def start(code, folder, **environment):
    inherited = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=folder,
        env=inherited | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def copy_package(folder):
    source = Path(ek.__file__).parent
    return shutil.copytree(
        source, folder / "estimkit", ignore=shutil.ignore_patterns("__pycache__")
    )


def test_several_processes_start_on_a_cold_cache_at_once(tmp_path):
    copy_package(tmp_path)
    outputs = [each.communicate() for each in [start(FIRST_RESULT, tmp_path) for _ in range(3)]]
    assert {out for out, _ in outputs} == {"[2. 3.]\n"}
    assert NOTICE in {err for _, err in outputs} <= {NOTICE, ""}
    assert start(FIRST_RESULT, tmp_path).communicate() == ("[2. 3.]\n", "")


def test_a_damaged_file_in_the_cache_is_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert disk.kept("stage", lambda: b"first") == disk.kept("stage", lambda: b"other") == b"first"
    (file,) = tmp_path.rglob("*.o")
    file.write_bytes(file.read_bytes()[:-1])
    assert disk.kept("stage", lambda: b"again") == disk.kept("stage", lambda: b"other") == b"again"


def test_an_application_that_has_only_the_bytecode(tmp_path):
    package = copy_package(tmp_path)
    compileall.compile_dir(package, legacy=True, quiet=1)
    for source in list(package.rglob("*.py")):
        source.unlink()
    out, _ = start(FIRST_RESULT + "print(ek.__file__[-4:])", tmp_path).communicate()
    assert out == "[2. 3.]\n.pyc\n"


def edit(package, file, old, new):
    (path,) = (each for each in package.rglob(file) if old in each.read_text("utf-8"))
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


DIGEST = """
import sys, estimkit
from estimkit._kernels.noise import step_noise
print(step_noise._digest)
"""


def test_the_cache_follows_each_file_that_a_kernel_is_made_from(tmp_path):
    package = copy_package(tmp_path)
    seen = [start(DIGEST, tmp_path).communicate()[0]]
    edit(package, "covariance.py", "ROUNDING = 1e-6", "ROUNDING = 1.5e-6")
    seen.append(start(DIGEST, tmp_path).communicate()[0])
    # This one is imported by a file that the kernel imports.
    edit(package, "struct.py", "class Routine:", "class Routine:  # changed")
    seen.append(start(DIGEST, tmp_path).communicate()[0])
    edit(package, "graph.py", "class Graph:", "class Graph:  # changed")
    edit(package, "_nile.py", '"""The annual', '"""An annual')
    assert len(set(seen)) == 3 and all(seen)
    assert start(DIGEST, tmp_path).communicate()[0] == seen[-1]


LIKELIHOOD = """
import pathlib, estimkit as ek
path = pathlib.Path("estimkit/_kernels/linalg.py")
path.write_text(path.read_text("utf-8").replace("float(np.log(2 * np.pi))", "0.0"), "utf-8")
print(round(ek.KalmanFilter(Q=0.0, R=1.0, x0=[0.0], P0=0.0).score([0.0]), 3) + 0)
"""


def test_code_that_was_updated_after_the_import_is_not_cached_as_the_new_code(tmp_path):
    copy_package(tmp_path)
    assert start(LIKELIHOOD, tmp_path).communicate()[0] == "-0.919\n"
    assert start(LIKELIHOOD, tmp_path).communicate()[0] == "0.0\n"


@pytest.mark.slow
def test_an_installation_that_cannot_be_written_to(tmp_path):
    # A file in the place of each cache folder stops even root, which permissions do not.
    for module in list(copy_package(tmp_path).rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    nowhere = start(FIRST_RESULT, tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked)
    home = {"HOME": tmp_path / "home", "XDG_CACHE_HOME": tmp_path / "home"}
    assert start(FIRST_RESULT, tmp_path, **home).communicate() == ("[2. 3.]\n", NOTICE)
    assert start(FIRST_RESULT, tmp_path, **home).communicate() == ("[2. 3.]\n", "")
    assert nowhere.communicate() == ("[2. 3.]\n", NOTICE)


WITHOUT_EXTRAS = """
import sys

class Absent:
    def find_spec(self, name, path, target=None):
        if name in ("pandas", "polars", "dask", "distributed"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import estimkit as ek
assert not {"matplotlib", "filterpy"} & sys.modules.keys()
z = ek.datasets.load_nile().measurements
tuned = ek.MaximumLikelihood(ek.KalmanFilter(), n_jobs=2).fit([z, z])
print(round(tuned.R_.item(), -2), ek.diagnose(tuned, z).ok)
"""


def test_without_pandas_or_dask():
    out, err = start(WITHOUT_EXTRAS, Path(ek.__file__).parents[1]).communicate()
    assert out == "15100.0 True\n"
    assert "Error" not in err
