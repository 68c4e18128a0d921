"""The big tensor: in memory, streamed in slabs, or on Dask."""
