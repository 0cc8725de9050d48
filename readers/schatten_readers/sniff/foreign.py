"""Formats that Schatten knows and does not read. They are refused by name."""

import re
from pathlib import PurePath

from schatten_readers.options import Options
from schatten_readers.source import Source
from schatten_sketches.errors import InvalidInput

_AS_EDGES = "read it with networkx, and save its list of edges"
_AS_ARRAY = "save the matrix as .npy or .npz"
_AS_JSON = "have it written as JSON"
_BINARY = {
    rb"\x89HDF\r\n": ("an HDF5 file", _AS_ARRAY),
    rb"MATLAB [57]\.[03] MAT": ("a MATLAB .mat file", _AS_ARRAY),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "save it as .xlsx or CSV"),
    rb"Obj\x01|\xc3\x01": ("Avro", _AS_JSON),
    rb"\0\0[\0-\xff]{3}[^\0]{2}": ("framed for a schema registry, or binary", _AS_JSON),
}
_TEXT = {
    r"(?i)(%.*\n\s*)*+\*(vertices|network)\s": "a Pajek file",
    r"(?s)<.*<graphml\b|<graphml\b": "GraphML",
    r"(?s)<.*<gexf\b|<gexf\b": "GEXF",
    r"((Creator|Version|#).*\n\s*)*+graph\s*\[": "GML",
    r"(c(\s.*)?\n\s*)*+p\s+[a-z]+\s+[0-9]+\s+[0-9]+\s": "a DIMACS file",
}


def _refusal(name: str, advice: str) -> InvalidInput:
    return InvalidInput(f"this is {name}, which Schatten does not read: {advice}")


def refuse_foreign_binary(source: Source, media_type: str) -> None:
    if source.head.startswith(b"SCHATTEN\x01"):
        raise InvalidInput("this is a sketch file, not updates: merge it instead, at …/sketch or with `schatten push`")
    if "avro" in media_type or source.name.endswith(".avro"):
        raise _refusal("Avro", _AS_JSON)
    if "protobuf" in media_type or "grpc" in media_type or source.name.endswith((".pb", ".binpb", ".protobuf")):
        raise _refusal("Protobuf", _AS_JSON)
    for magic, foreign in _BINARY.items():
        if re.match(magic, source.head):
            raise _refusal(*foreign)


def refuse_foreign_text(opening: str, name: str, options: Options) -> None:
    if options.columns is not None or options.select:
        return
    if re.match(r"(Create|LogAppend)Time:[0-9]+\t", opening):
        raise InvalidInput("each line begins with a console consumer's time: run it without print.timestamp=true")
    for pattern, foreign in _TEXT.items():
        if re.match(pattern, opening):
            raise _refusal(foreign, _AS_EDGES)
    if _is_metis(opening, name):
        raise _refusal("a METIS file", "write each vertex and neighbour on a line of its own")


def _is_metis(opening: str, name: str) -> bool:
    """Recognise the counts of vertices and edges, followed by each vertex's neighbours on a line."""
    if not re.match(r"(%.*\n)*+ *[0-9]{1,18}([ \t]+[0-9]+){1,3}[ \t\r]*\n[0-9\s]+\Z", opening):
        return False
    counts, *rows = (line.split() for line in opening.split("\n")[:-1] if not line.startswith("%"))
    widths, has_each_vertex = {len(row) for row in rows if row}, len(rows) == int(counts[0])
    if {".graph", ".metis"} & set(PurePath(name).suffixes):
        return has_each_vertex or not (widths <= {2} or widths <= {3})
    return has_each_vertex and len(widths) > 2
