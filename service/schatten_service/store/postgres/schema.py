"""The tables, which all lie in the schema `schatten`. Those of the catalog are as in a data directory."""

from schatten_service.store.postgres.connection import Connection
from schatten_sketches.errors import SchattenError

FORMAT = 1
IDS_AT_ONCE = 1024
CREATING = 0x736368617474656E  # the key of an advisory lock: "schatten" in ASCII

_PIECES = """
CREATE TABLE {0} (blob BIGINT, place INTEGER, data BYTEA NOT NULL, PRIMARY KEY (blob, place));
ALTER TABLE {0} ALTER data SET STORAGE PLAIN;
CREATE INDEX ON {0} (blob) WHERE place = 0;
"""
_FORMAT_1 = f"""
CREATE TABLE format (number INTEGER NOT NULL, matrices BIGINT NOT NULL);
INSERT INTO format VALUES (1, 0);

-- The epoch is the key, so that a takeover waits for the commits that have checked it, and a renewal does not.
CREATE TABLE lease (epoch BIGINT PRIMARY KEY, holder TEXT NOT NULL, url TEXT NOT NULL, expires TIMESTAMPTZ NOT NULL);
INSERT INTO lease VALUES (0, '', '', '-infinity');
CREATE FUNCTION require_epoch(own BIGINT) RETURNS void LANGUAGE plpgsql AS $$ BEGIN
    PERFORM FROM schatten.lease WHERE epoch = own FOR KEY SHARE;
    IF NOT FOUND THEN RAISE 'another coordinator has become the leader'; END IF;
END $$;

CREATE SEQUENCE matrix_ids;
CREATE SEQUENCE blob_ids INCREMENT {IDS_AT_ONCE};

CREATE TABLE log (
    matrix BIGINT, version BIGINT, updates BIGINT NOT NULL, time FLOAT8 NOT NULL, digest BYTEA NOT NULL,
    key BYTEA NOT NULL, metadata BYTEA NOT NULL, checksum BYTEA NOT NULL, blob BIGINT, payload BYTEA,
    PRIMARY KEY (matrix, version)
);
ALTER TABLE log ALTER payload SET STORAGE EXTERNAL;
{_PIECES.format("log_pieces")}
CREATE TABLE pages (id BIGINT PRIMARY KEY, size BIGINT NOT NULL, checksum BYTEA NOT NULL, data BYTEA);
ALTER TABLE pages ALTER data SET STORAGE EXTERNAL;
{_PIECES.format("page_pieces")}
CREATE TABLE matrices (
    id BIGINT PRIMARY KEY, name TEXT NOT NULL UNIQUE, spec TEXT NOT NULL, version BIGINT NOT NULL,
    updates BIGINT NOT NULL, page BIGINT, timeline TEXT, facts TEXT, checksum BIGINT NOT NULL
);
CREATE INDEX ON matrices (page);
CREATE TABLE sums (
    matrix BIGINT, level INTEGER, number BIGINT, updates BIGINT NOT NULL, mass FLOAT8 NOT NULL, page BIGINT NOT NULL,
    checksum BIGINT NOT NULL, PRIMARY KEY (matrix, level, number)
);
CREATE INDEX ON sums (page);
CREATE TABLE summaries (matrix BIGINT PRIMARY KEY, page BIGINT NOT NULL);
CREATE INDEX ON summaries (page);
CREATE TABLE figures (
    matrix BIGINT, number BIGINT, figures TEXT NOT NULL, checksum BIGINT NOT NULL, PRIMARY KEY (matrix, number)
);
CREATE TABLE verdicts (
    matrix BIGINT, number BIGINT, verdict TEXT NOT NULL, checksum BIGINT NOT NULL, PRIMARY KEY (matrix, number)
);
CREATE TABLE receipts (
    matrix BIGINT, key BYTEA, digest BYTEA NOT NULL, accepted BIGINT NOT NULL, version BIGINT NOT NULL,
    time FLOAT8 NOT NULL, PRIMARY KEY (matrix, key)
);
CREATE INDEX ON receipts (time);
CREATE TABLE incidents (
    id TEXT COLLATE "C" PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL, matrix BIGINT NOT NULL,
    began BIGINT NOT NULL, ended BIGINT, opened BIGINT, state TEXT NOT NULL, verdict TEXT
);
CREATE INDEX ON incidents (matrix, began);
CREATE INDEX ON incidents (began);
CREATE TABLE notices (id TEXT COLLATE "C" PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL);
CREATE TABLE troubles (id TEXT COLLATE "C" PRIMARY KEY, body TEXT NOT NULL, checksum BIGINT NOT NULL)
"""


def exists(connection: Connection) -> bool:
    return bool(connection.execute("SELECT FROM pg_tables WHERE schemaname = 'schatten' AND tablename = 'format'"))


def create(connection: Connection) -> None:
    """Create the tables in one transaction, unless another coordinator has. The schema may be there already."""
    connection.run(f"BEGIN; SELECT pg_advisory_xact_lock({CREATING})")
    if not exists(connection):
        has_schema = connection.execute("SELECT FROM pg_namespace WHERE nspname = 'schatten'")
        connection.run(_FORMAT_1 if has_schema else f"CREATE SCHEMA schatten; {_FORMAT_1}")
    connection.run("COMMIT")


def require_known(connection: Connection, name: str) -> None:
    ((number,),) = connection.execute("SELECT max(number) FROM format")
    if number != FORMAT:
        raise SchattenError(f"{name} has format {number}, but this release reads up to format {FORMAT}: upgrade")
