"""Where work runs and where it is stored: Dask, numba, zarr and signals."""
