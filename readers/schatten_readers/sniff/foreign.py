"""Formats that Schatten knows and does not read, each with one line that converts it."""

import re
from pathlib import PurePath
from typing import Any

from schatten_readers.options import Options
from schatten_readers.source import Source
from schatten_sketches.errors import InvalidInput

_GRAPH = (
    'python -c "import sys, networkx as nx, scipy.sparse as sp; '
    "{}sp.save_npz('matrix.npz', nx.to_scipy_sparse_array({}))\" FILE"
)
_DIMACS = _GRAPH.format(
    "E = [x for x in open(sys.argv[1]) if x[0] in 'ae']; G = nx.DiGraph if E[0][0] == 'a' else nx.Graph; ",
    "nx.parse_edgelist([x[1:] for x in E], create_using=G, data=[('weight', float)])",
)
_METIS = _GRAPH.format(
    "L = [x for x in open(sys.argv[1]) if x[0] != '%']; ",
    "nx.parse_adjlist(f'{i} {x}' for i, x in enumerate(L[1:], 1))",
)
_HDF5 = (
    "python -c \"import sys, h5py, numpy; numpy.save('matrix.npy', h5py.File(sys.argv[1])[sys.argv[2]])\" FILE DATASET"
)
_MATLAB = (
    'python -c "import sys, scipy.io, scipy.sparse as sp; '
    "sp.save_npz('matrix.npz', sp.csr_array(scipy.io.loadmat(sys.argv[1])[sys.argv[2]]))\" FILE VARIABLE"
)
_BINARY = {
    b"\x89HDF\r\n": ("an HDF5 file", _HDF5),
    b"MATLAB 7.3 MAT": ("a MATLAB .mat file in HDF5", _HDF5),
    b"MATLAB 5.0 MAT": ("a MATLAB .mat file", _MATLAB),
}
_TEXT = {
    r"(?i)(%.*\n\s*)*+\*(vertices|network)\s": ("a Pajek file", _GRAPH.format("", "nx.read_pajek(sys.argv[1])")),
    r"(?s)<.*<graphml\b|<graphml\b": ("GraphML", _GRAPH.format("", "nx.read_graphml(sys.argv[1])")),
    r"(?s)<.*<gexf\b|<gexf\b": ("GEXF", _GRAPH.format("", "nx.read_gexf(sys.argv[1])")),
    r"((Creator|Version|#).*\n\s*)*+graph\s*\[": ("GML", _GRAPH.format("", "nx.read_gml(sys.argv[1], label='id')")),
    r"(c(\s.*)?\n\s*)*+p\s+[a-z]+\s+[0-9]+\s+[0-9]+\s": ("a DIMACS file", _DIMACS),
}
_AVRO = "Avro, which Schatten does not read; convert it with: fastavro FILE > records.jsonl"
_PROTOBUF = "Protobuf, which Schatten does not read, since that needs its schema: have the sender write JSON"
_OTHER = {
    b"SCHATTEN\x01": "this is a sketch file, not updates: merge it instead, at …/sketch or with `schatten push`",
    b"\xd0\xcf\x11\xe0": "this is an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"Obj\x01": f"this is {_AVRO}",
}
_FRAMED = re.compile(rb"\0\0[\0-\xff]{3}[^\0]{2}|\xc3\x01")  # by a schema registry, or as a single Avro object
_LINES = 'python -c "import json, sys; [print(json.dumps(r)) {}]" FILE > records.jsonl'
_DOCUMENTS = "for d in [json.load(open(sys.argv[1]))] "
_OTLP = (
    'python -c "import json, sys; '
    "F = lambda x: {{a['key']: next(iter(a['value'].values()), None) for a in x.get('attributes', [])}}; "
    "L = open(sys.argv[1]).readlines(); D = L if L[0].strip()[-1:] == '}}' else [''.join(L)]; "
    "[print(json.dumps({{'time': r.get('{2}') or r.get('observedTimeUnixNano'), "
    "**F(a.get('resource', {{}})), **F(r)}})) "
    "for d in D if d.strip() for a in json.loads(d)['resource{0}'] for s in a['scope{0}'] for r in s['{1}']]\" "
    "FILE > records.jsonl"
)
_NESTED = {
    r'\{\s*"resourceLogs"': ("OTLP's JSON", _OTLP.format("Logs", "logRecords", "timeUnixNano")),
    r'\{\s*"resourceSpans"': ("OTLP's JSON", _OTLP.format("Spans", "spans", "startTimeUnixNano")),
    r'(?s)\{.{0,600}"hits"\s*:\s*\{.{0,300}"hits"\s*:\s*\[': (
        "a search engine's reply",
        _LINES.format(_DOCUMENTS + "for h in d['hits']['hits'] for r in [h['_source']]"),
    ),
}


def _refusal(name: str, line: str) -> InvalidInput:
    return InvalidInput(f"this is {name}, which Schatten does not read; convert it with: {line}")


def refuse_foreign_binary(source: Source, media_type: str) -> None:
    if "avro" in media_type or source.name.endswith(".avro"):
        raise InvalidInput(f"this is {_AVRO}")
    if "protobuf" in media_type or "grpc" in media_type or source.name.endswith((".pb", ".binpb", ".protobuf")):
        raise InvalidInput(f"this is {_PROTOBUF}")
    if _FRAMED.match(source.head):
        raise InvalidInput(
            "this looks like Avro, Protobuf or JSON behind the id of a schema, which Schatten does not read: have "
            "the sender write plain JSON"
        )
    for magic, complaint in _OTHER.items():
        if source.head.startswith(magic):
            raise InvalidInput(complaint)
    for magic, foreign in _BINARY.items():
        if source.head.startswith(magic):
            raise _refusal(*foreign)


def refuse_nested_json(opening: str) -> None:
    for pattern, foreign in _NESTED.items():
        if re.match(pattern, opening):
            raise _refusal(*foreign)


def refuse_listed_records(document: dict[str, Any]) -> None:
    """Refuse an object in which one field lists the records."""
    for name, value in document.items():
        is_listing = isinstance(value, list) and bool(value) and isinstance(value[0], dict)
        if is_listing and name != "updates" and re.fullmatch(r"[A-Za-z_]{1,40}", name):
            raise _refusal(f"JSON with its records under {name!r}", _LINES.format(f"{_DOCUMENTS}for r in d[{name!r}]"))


def refuse_foreign_text(opening: str, name: str, options: Options) -> None:
    if options.columns is not None:
        return
    if re.match(r"(Create|LogAppend)Time:[0-9]+\t", opening):
        raise InvalidInput("each line begins with a console consumer's time: run it without print.timestamp=true")
    for pattern, foreign in _TEXT.items():
        if re.match(pattern, opening):
            raise _refusal(*foreign)
    if not (options.layout or options.skip_bad_lines) and _is_metis(opening, name):
        raise _refusal("a METIS file", f"{_METIS}  # if it has no weights")


def _is_metis(opening: str, name: str) -> bool:
    """Recognise the counts of vertices and edges, followed by each vertex's neighbours on a line."""
    if not re.match(r"(%.*\n)*+ *[0-9]{1,18}([ \t]+[0-9]+){1,3}[ \t\r]*\n[0-9\s]+\Z", opening):
        return False
    counts, *rows = (line.split() for line in opening.split("\n")[:-1] if not line.startswith("%"))
    widths, vertices = {len(row) for row in rows if row}, int(counts[0])
    if {".graph", ".metis"} & set(PurePath(name).suffixes):
        return len(rows) == vertices or not (widths <= {2} or widths <= {3})
    neighbours = [float(cell) for row in rows for cell in row]
    complete = len(rows) == vertices and len(neighbours) == 2 * float(counts[1]) and widths != {2}
    return (len(widths) > 2 or complete) and min(neighbours, default=0) >= 1 and max(neighbours) <= vertices
