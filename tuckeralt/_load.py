"""Reading a result from a saved or a packed file."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

from tuckeralt_backends import Backend, get_backend

from ._base.tracing import not_compiled
from ._batch.result import read_batch
from ._calls import checks
from ._calls.records import from_record
from ._packing.file_format import is_packed
from ._packing.reading import unpacked
from ._saving import archives, saved


@not_compiled
def load(
    path: str | PathLike[str],
    *,
    backend: str | Backend | None = None,
    device: Any = None,
    dtype: Any = None,
    mmap: bool = False,
) -> Any:
    """Read a result or a batch that `save` or `pack` wrote.

    Parameters
    ----------
    path : str or path
        The file. Its kind is known by its content.
    backend, device : optional
        Where to put the arrays, such as "torch" and "cuda". By default they are NumPy's.
    dtype : optional
        The precision to convert to, such as "float32". By default it is the file's.
    mmap : bool
        Whether to leave a batch in its file, so that only the items that are asked for are read.
        Its checksums are then not verified. A single result is read whole in any case.

    Returns
    -------
    TuckerResult or BatchResult
        The result as it was saved. That of a packed file has an empty history.

    Raises
    ------
    ValueError
        If the file is damaged, is not a result, or has a newer format. Also if a lower precision
        would break the bound on each entry that it was packed with.

    Examples
    --------
    >>> import numpy as np, os, tempfile, tuckeralt as ta
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ta.tucker(np.ones((4, 5, 6)), 1).save(path := os.path.join(folder, "x.npz"))
    ...     result = load(path, dtype="float32")
    >>> result.shape, result.core.dtype.name
    ((4, 5, 6), 'float32')
    """
    target = get_backend(backend, device)
    precision = None if dtype is None else checks.precision(dtype)
    try:
        record = unpacked(Path(path).read_bytes(), path) if is_packed(path) else saved.read(path)
    except archives.OtherKindError as error:
        if error.kind != archives.BATCH:
            raise
        if mmap and (target.name != "numpy" or dtype is not None):
            raise ValueError(
                "a mapped batch stays as it is in its file. Convert the items that you take from "
                "it, as in batch[index].to('torch')"
            ) from None
        record = None
    if record is None:
        batch = read_batch(path, mmap)
        return batch if mmap else batch.to(target, dtype=dtype)
    if precision is None:
        return from_record(record, target)
    max_error = record.corrected and record.corrected[1].max_error
    if max_error and precision.itemsize < record.core.real.itemsize:
        raise ValueError(
            f"the file's max_error={max_error} holds in {record.core.dtype}, and rounding to "
            f"{precision} could break it. Load it without dtype, and convert the values yourself."
        )
    return from_record(record, get_backend("numpy")).to(target, dtype=precision)
