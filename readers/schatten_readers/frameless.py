"""pyarrow imports pandas at its first conversion, if it can, for 0.25 s and 50 MB. It tries only once."""

import sys

import pyarrow as pa


class _NoPandas:
    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name == "pandas":
            raise ImportError("it is not needed")


def do_without_pandas() -> None:
    """Keep pandas out of a process that will never be given a data frame."""
    sys.meta_path.insert(0, _NoPandas)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(_NoPandas)
