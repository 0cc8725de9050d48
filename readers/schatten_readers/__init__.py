"""One set of readers for the service, the client and the command line.

    bytes ──formats──▶ records ──sql──▶ where, select ──decode──▶ checked pieces
                          ▲
             a reading: stated, or inferred once by sniff and kept in a schema

`tables.read_table` joins these steps. A piece is a batch of updates, or some rows of a matrix that is stored whole.
"""
