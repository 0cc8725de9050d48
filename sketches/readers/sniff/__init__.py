"""The one step between bytes and batches that decides anything.

A format shows the start of its table as a `Sample`. `settle` turns that into a `Reading`, or refuses with the options
that would cure the refusal. The format then fetches the columns that the reading asks for, and hands them to it.
"""
