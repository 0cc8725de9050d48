"""Sniffing: every guess about an input is made here, from its start.

`format.format_of` names the format. A format shows the start of its table as a `TableSample`, and `table.sniff` turns
that into a `Reading`, or refuses the input and suggests options that would read it. For text, `layout.sniff_text`
first finds the separator and the header. `options.notes` records what was chosen, and the alternatives.
"""
