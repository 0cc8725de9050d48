"""The Dask cluster, and the shard of the stream that each of its workers holds."""
