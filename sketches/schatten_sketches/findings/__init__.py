"""Findings: what happened in a window, and which keys did it. docs/findings.md is the manual.

Every series goes through the same four steps:

1. Forecast it, on the scale of its square root: `stream` for the whole stream, `keys` for each key, `drift` for rows.
2. Standardise the error by the series' own mean error: `series`.
3. Compare that with a threshold from the stream's earlier peaks: `calibration`.
4. Name the keys that account for it, and write the sentence: `explain`.

`judge.Judge` runs them, for `scan` and for the service alike.
"""
