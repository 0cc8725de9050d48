"""Sniffing: every guess about an input is made here, from its start.

`format.format_of` names the format. A format shows the start of its table as a `TableSample`, and `table.sniff` turns
that into a `Reading`, or refuses with the options that would suggestion the refusal. For text, `layout.sniff_text` first
finds the separator and the header. The options' notes are told what was chosen, and what else it might have been.
"""
