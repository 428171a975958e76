"""Many solves on Dask, as one table that grows row by row and can be resumed."""
