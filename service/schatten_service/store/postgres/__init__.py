"""The store as a PostgreSQL database, which several coordinators share.

    any coordinator ──election──▶ the lease ──▶ one transaction, only if the epoch is still mine ──▶ PostgreSQL

A *term* is the time for which one coordinator holds the lease. It ends at the first doubt: a lost connection, a commit
whose outcome is unknown, or a renewal that comes late. The next leader then loads what the database has, as a restart
does. So no leader ever guesses, even if the database has failed over to a replica meanwhile.
"""
