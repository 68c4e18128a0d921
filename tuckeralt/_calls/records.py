"""The result that the record in a file stands for."""

from __future__ import annotations

from tuckeralt_backends import Backend, get_backend

from .._saving import saved
from .result import CorrectedModel, History, TuckerResult


def from_record(record: saved.Record, target: Backend) -> TuckerResult:
    """The result that a file's record stands for, on a back end."""
    core, *factors = (target.asarray(a, a.dtype.name) for a in [record.core, *record.factors])
    result = TuckerResult(
        core=core,
        factors=factors,
        modes=record.modes,
        relative_error=record.relative_error,
        converged=record.converged,
        passes=record.passes,
        history=History(**record.history),
        non_negative=record.non_negative,
    )
    corrected = None
    if record.corrected:
        double, corrections = record.corrected
        corrected = CorrectedModel(from_record(double, get_backend("numpy")), corrections)
    return result._with(
        _file_bytes=record.file_bytes,
        _corrected=corrected,
        _limits=record.limits,
        _dims=record.dims,
    )
