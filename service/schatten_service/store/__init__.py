"""The data directory: a log of batches, the pages that hold states, and a database that names them."""
