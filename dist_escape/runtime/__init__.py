"""Where work runs: Dask graphs, the scheduler, the workers and signals."""
