"""Following a log as it is written, for `schatten push --follow` and `--resume`.

    the log and its rotated files ──tail──▶ whole lines, and the position after them ──sending──▶ the service

Nothing is stored here. The service holds the position, and moves it in the same commit as the lines' updates.
"""
