"""The result type of `scan` and `windows()`: a list with a dict for each time window, convertible to a data frame."""

from typing import Any

from schatten_sketches.findings.finding import ANSWERS


class WindowList(list[dict[str, Any]]):
    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return WindowList(found) if isinstance(index, slice) else found

    def to_pandas(self) -> Any:
        """Return a data frame with a row for each window. An answer becomes three columns: estimate and bounds.

        >>> from schatten import scan
        >>> scan([(0, 1, 3, "2024-03-04T10:05:00Z")], "1h").to_pandas()["frobenius"].tolist()
        [3.0]
        """
        import pandas as pd

        def column(name: str, dtype: str) -> Any:
            return pd.Series([window.get(name) for window in self], dtype=dtype)

        def time_column(name: str) -> Any:
            # The times end in Z, for UTC. datetime64 has no time zone, so the Z is removed and the zone set afterwards.
            times = [window[name].removesuffix("Z") for window in self]
            return pd.Series(times, dtype="datetime64[s]").dt.tz_localize("UTC")

        table = {edge: time_column(edge) for edge in ("start", "end")}
        table["updates"] = column("updates", "int64")
        for name in ANSWERS:
            if name == "effective_rank" and not any(name in window for window in self):
                continue
            for suffix, field in (("", "estimate"), ("_lower", "lower"), ("_upper", "upper")):
                table[name + suffix] = pd.Series([getattr(w.get(name), field, None) for w in self], dtype=float)
        table |= {
            "score": column("score", "float64"),
            **{flag: column(flag, "bool") for flag in ("unusual", "complete")},
        }
        summaries = [". ".join(f"{one['type']}: {one['summary']}" for one in window["findings"]) for window in self]
        return pd.DataFrame(table | {"findings": pd.Series(summaries, dtype=str)})
