"""Following a log as it is written, for `schatten push --follow` and `--resume`.

    a log's files ──tail──▶ whole lines, and the position after them ──sending──▶ the service

`logs` keeps a follower for each log, which runs those two. Nothing is stored here. The service holds the position, and
moves it in the same commit as the lines' updates.
"""
