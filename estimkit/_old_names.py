"""The names by which pickles find classes and functions, now and in earlier releases.

Public ones pickle under their public names, so their files can move. To move or rename a private
one that pickles hold, add a line to `MOVED`. No line is ever removed.
"""

import pkgutil
import sys
import types

# A name as the pickles of 0.1.0 hold it, and where that is now.
MOVED = {
    "filters._estimates.Estimates": "filters.Estimates",
    "filters._estimates.Forecast": "filters.Forecast",
    "filters._estimates.Sample": "filters.Sample",
    "filters._sampling.SeededSettings": "_runtime.sampling.SeededSettings",
    "filters._settings_file.load_settings": "filters.load_settings",
    "filters._settings_file.save_settings": "filters.save_settings",
    "filters._stream.Stream": "filters.Stream",
    "filters._timeline.End": "_runtime.timeline.End",
    "metrics._check_model.ModelCheck": "metrics.ModelCheck",
    "metrics._check_model.check_model": "metrics.check_model",
    "metrics._diagnose.diagnose": "metrics.diagnose",
    "metrics._diagnose_checks.Check": "metrics._diagnose.checks.Check",
    "metrics._check_functions.Fault": "metrics._check_model.functions.Fault",
    "metrics._diagnose_report.Diagnosis": "metrics.Diagnosis",
    "metrics._diagnose_report.Traces": "metrics._diagnose.report.Traces",
    "models._wiring.Settings": "_runtime.wiring.Settings",
    "tuners._als.ALS": "tuners.ALS",
    "tuners._covariance_matching.CovarianceMatching": "tuners.CovarianceMatching",
    "tuners._em.EM": "tuners.EM",
    "tuners._oae.OAE": "tuners.OAE",
    "tuners._qcomp.QCompSearch": "tuners.QCompSearch",
    "tuners._rrr.RRR": "tuners.RRR",
}


def adopt_public_names(*modules: types.ModuleType) -> None:
    """A name that several modules export takes the last."""
    for module in modules:
        for name in module.__all__:
            if callable(member := getattr(module, name)):
                member.__module__ = module.__name__


def restore_old_names() -> None:
    for old, new in MOVED.items():
        path, _, name = f"estimkit.{old}".rpartition(".")
        module = sys.modules.setdefault(path, types.ModuleType(path))
        setattr(module, name, pkgutil.resolve_name(f"estimkit.{new}"))
