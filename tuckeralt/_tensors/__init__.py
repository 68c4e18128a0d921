"""The big tensor: in memory, in slabs, on Dask, or sparse."""
