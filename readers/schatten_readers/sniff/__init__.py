"""Inference: all that is not stated about an input is decided here, from its start, or the input is refused.

`format.format_of` names the format. A format shows the start of its table as a `Sample`, and `table.sniff` turns that
into a `Reading`. For text, `layout.sniff_text` first finds the separator and the header. Where two readings are
plausible, each raises `InvalidInput` with the options that choose between just those.
"""
