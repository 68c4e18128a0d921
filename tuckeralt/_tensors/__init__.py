"""The big tensor: in memory, in slabs, on Dask, sparse, or in a loader's batches."""
