"""What runs without a service: a scan, the estimators that need passes, and sketching on a Dask cluster."""
