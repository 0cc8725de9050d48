"""Lines a second from an access log and from nested JSON, on one core, beside DuckDB taking the same three fields."""

import tempfile
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from benchmarks.measure import seconds
from schatten_readers.inputs import read_object
from schatten_readers.options import Options
from schatten_sketches.spec import Spec

LINES = 1_000_000
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/120.0 Safari/537.36"
FORMS = {
    "access.log": '10.0.{a}.{b} - - [{d:%d/%b/%Y:%H:%M:%S %z}] "GET /page/{p}?id={n} HTTP/1.1" 200 {p} '
    f'"https://example.org/" "{AGENT}"\n',
    "ecs.jsonl": '{{"@timestamp":"{d:%Y-%m-%dT%H:%M:%S}.{b:03}Z","source":{{"ip":"10.0.{a}.{b}","port":{p}}},'
    '"destination":{{"ip":"10.1.{b}.{a}","port":443}},"network":{{"bytes":{n},"transport":"tcp"}}}}\n',
}
QUERIES = {
    "access.log": """
        SELECT count(f.client), count(f.path), max(strptime(f.time, '%d/%b/%Y:%H:%M:%S %z'))::VARCHAR FROM (
            SELECT regexp_extract(line, '^([^ ]+) [^ ]+ [^ ]+ \\[([^\\]]+)\\] "[A-Z]+ ([^ ?"]+)',
                                  ['client', 'time', 'path']) AS f
            FROM read_csv($1, columns={'line': 'VARCHAR'}, delim='\x01', quote='', header=false, auto_detect=false))
    """,
    "ecs.jsonl": 'SELECT count(source.ip), count(destination.ip), max("@timestamp"::TIMESTAMP) FROM read_json($1)',
}


def main():
    pa.set_cpu_count(1)
    db = duckdb.connect()
    db.execute("SET threads = 1")
    fields = np.random.default_rng(0).integers(0, [250, 250, 5000], (LINES, 3)).tolist()
    for name, form in FORMS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, name)
            with path.open("w") as file:
                for n, (a, b, p) in enumerate(fields):  # ten lines a second
                    file.write(form.format(a=a, b=b, p=p, n=n, d=datetime.fromtimestamp(1.7e9 + n // 10, UTC)))

            def ours(path=path):
                assert sum(map(len, read_object(path, Options(Spec(keys="text"), timed=True)))) == LINES

            def theirs(path=path, name=name):
                assert db.execute(QUERIES[name], [str(path)]).fetchone()[0] == LINES

            rates = (LINES / seconds(work, 3) / 1e6 for work in (ours, theirs))
            print(
                "{}, {} bytes a line: Schatten {:.2f} M/s, DuckDB {:.2f}".format(
                    name, path.stat().st_size // LINES, *rates
                )
            )


if __name__ == "__main__":
    main()
