"""Many verdicts: scheduling, worker processes and Dask."""
