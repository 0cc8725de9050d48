"""One set of readers for the service, the client and the command line.

    bytes ──formats──▶ a sample ──sniff──▶ a Reading ──decode──▶ checked pieces

A piece is a batch of updates, or some rows of a matrix that is stored whole.
"""
