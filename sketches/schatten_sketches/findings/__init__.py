"""Findings: what happened in a window, and who did it. docs/findings.md is the manual.

`judge.judge` is the way in. It is a pure function of a window and a bounded summary of those before it, and `scan` and
the service both call it. Each type of finding has a module: `reach`, `volume`, `drop`, `drift` and `norm`.
"""
