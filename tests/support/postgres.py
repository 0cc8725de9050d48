"""A PostgreSQL server of the tests' own."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import nullcontext
from pathlib import Path

import psycopg

from tests.support.processes import free_port, run

_FOUND = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
PROGRAMS = _FOUND and Path(_FOUND).resolve().parent
USER = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
PASSWORD = "open-sesame"


class Postgres:
    """It listens on loopback, or on every address of a `Network`. All its settings but these are the defaults."""

    def __init__(self, network=None, **settings):
        self.folder, self.port, self._network = Path(tempfile.mkdtemp(prefix="postgres-")), free_port(), network
        own = {"port": self.port, "listen_addresses": "*" if network else "127.0.0.1"}
        self._settings = own | {"unix_socket_directories": self.folder} | settings

    def __enter__(self):
        if USER:
            shutil.chown(self.folder, USER)
        self._run("initdb", "--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C")
        (self.folder / "data/pg_hba.conf").write_text("local all all trust\nhost all all all scram-sha-256\n")
        with (self.folder / "data/postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in self._settings.items())
        self.start()
        self.sql(f"CREATE ROLE schatten LOGIN PASSWORD '{PASSWORD}'")
        return self

    def _run(self, program, *words):
        command = [PROGRAMS / program, "--pgdata", self.folder / "data", *words]
        with self._network.entered() if self._network else nullcontext():
            subprocess.run(command, user=USER, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("pg_ctl", "start", "--log", self.folder / "log")

    def crash(self):
        self._run("pg_ctl", "stop", "--mode", "immediate")

    def __exit__(self, *_):
        if (self.folder / "data/postmaster.pid").exists():
            self.crash()
        shutil.rmtree(self.folder)

    def sql(self, statement, url="/postgres"):
        """Run a statement as the superuser, in the database of a URL."""
        name = url.rpartition("/")[2]
        with psycopg.connect(host=self.folder, port=self.port, user="postgres", dbname=name, autocommit=True) as db:
            cursor = db.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self, clauses=""):
        """Return the URL of an empty database, whose owner has no other rights."""
        name = f"test_{uuid.uuid4().hex}"
        self.sql(f"CREATE DATABASE {name} OWNER schatten {clauses}")
        return f"postgresql://schatten:{PASSWORD}@127.0.0.1:{self.port}/{name}"

    def restored(self, dump):
        """Return the URL of a new database that holds a service's dump."""
        url = self.new_database()
        run(PROGRAMS / "psql", "--set", "ON_ERROR_STOP=1", url, input=dump, check=True)
        self.sql("UPDATE schatten.lease SET expires = now()", url)  # instead of waiting for it
        return url
