"""The mathematics of sketches, and their encodings. This package imports neither HTTP nor Dask."""
