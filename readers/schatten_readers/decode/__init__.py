"""Decoding: from a table's records to checked updates, as a `Reading` says.

Nothing is inferred here. What a value means depends only on that value, the reading and the caller's options, so a
table gives the same updates however it is cut. Nothing here may import `sniff`.
"""
