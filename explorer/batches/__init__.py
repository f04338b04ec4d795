"""Many fits of one study, here or on a Dask cluster, written to a folder as they finish."""
