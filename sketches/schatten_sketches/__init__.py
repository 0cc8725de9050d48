"""The mathematics, the sketch file and the readers. Knows neither HTTP nor Dask."""
