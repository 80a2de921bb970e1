"""What differs between installations: the default integer, BLAS, zip files, Numba's switches."""

import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from compiler.test_processes import FIRST_RESULT, copy_package, start
from support.catalogue import TUNERS, filters

import estimkit as ek
from estimkit._compiler.native.products import check_dgemm


class NumPyOnWindows(types.ModuleType):
    """Before NumPy 2, Python's integers became int32 there."""

    def __getattr__(self, name):
        function = getattr(np, name)
        makers = "array asarray arange full zeros ones empty cumsum append repeat tile concatenate"
        if name not in makers.split():
            return function

        def narrow(*args, **options):
            result = function(*args, **options)
            parts = [*args, *options.values()]
            parts += [each for part in parts if type(part) in (list, tuple) for each in part]
            is_wide = any(p is np.int64 or "int64" in str(getattr(p, "dtype", p)) for p in parts)
            return result if is_wide or result.dtype != np.int64 else result.astype(np.int32)

        return narrow


def test_where_the_default_integer_has_32_bits(monkeypatch):
    for name, module in list(sys.modules.items()):
        is_python = name.startswith("estimkit.") and not name.startswith("estimkit._kernels")
        if is_python and getattr(module, "np", None) is np and "._compiler" not in name:
            monkeypatch.setattr(module, "np", NumPyOnWindows("numpy"))
    z = np.random.default_rng(0).normal(size=(2, 40, 1)).cumsum(axis=1)
    model = ek.LinearModel([[0.9375]], [[1.0]], angle_states=[0], angle_measurements=[0])
    for each in filters(model, Q=1.0, R=1.0).values():
        assert np.isfinite([each.smooth(z).mean[0], each.filter(z[0]).mean]).all()
    for name in ("OAE", "CovarianceMatching", "MaximumLikelihood"):
        tuned = TUNERS[name](ek.KalmanFilter(Q=1.0625, R=1.0)).fit(z)
        assert np.isfinite(tuned.forecast(z[0], 2).mean).all()


def test_a_blas_with_wide_integers_is_refused():
    usual = "void (char *, char *, int *, int *, int *, x_d *, x_d *, int *, x_d *, int *, x_d *, x_d *, int *)"  # noqa: E501
    check_dgemm(usual)
    with pytest.raises(ImportError, match="32-bit integers"):
        check_dgemm(usual.replace("int *", "int64_t *"))


def test_from_a_zip_file(tmp_path):
    package = copy_package(tmp_path)
    archive = shutil.make_archive(str(tmp_path / "app"), "zip", tmp_path, "estimkit")
    shutil.rmtree(package)
    code = (
        f"import sys; sys.path.insert(0, {archive!r})\n{FIRST_RESULT}print('.zip' in ek.__file__)"
    )
    assert start(code, tmp_path, XDG_CACHE_HOME=tmp_path).communicate()[0] == "[2. 3.]\nTrue\n"


def test_without_numbas_jit_only_what_needs_it_fails_and_says_so():
    code = f"{FIRST_RESULT}ek.ParticleFilter(Q=1.0, R=1.0, x0=[0.0], P0=1.0).predict([0.0])"
    out, error = start(code, Path(ek.__file__).parents[1], NUMBA_DISABLE_JIT=1).communicate()
    assert out == "[2. 3.]\n"
    assert "cannot run with NUMBA_DISABLE_JIT" in error.splitlines()[-1]
