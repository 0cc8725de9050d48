"""The store: a log of batches, the pages that hold states, and a catalog that names them.

`store.Store` orders the writes to those three. `directory` keeps them in files and SQLite, and `postgres` in a database
that several coordinators share. `opening` chooses between the two.
"""
