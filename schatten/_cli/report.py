"""Asking the questions of the command line, and printing the answers."""

import json
import math
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any

from schatten._cli.flags import QueryFlags
from schatten._cli.terminal import progress
from schatten._plots import require_matplotlib
from schatten_sketches.answer import Answer, SingularVector, WeightedKeys, rounded
from schatten_sketches.errors import InvalidInput, Unanswerable, printable

if TYPE_CHECKING:
    from schatten._client.views import Series
    from schatten._queries import MatrixQueries, QueryOptions
    from schatten_sketches.factors import Factors

DEFAULT_P, DEFAULT_KY_FAN = (1.0, 2.0, 4.0, 6.0, math.inf), (10,)
MIN_RELATIVE_WEIGHT = 0.1  # a key is shown only if it has this share of the heaviest key's weight
WINDOW_HEADS = ["start", "updates", "Frobenius", "largest", "score", "verdict"]
TEXT_COLUMNS = ("findings", "set to", "topic", "error")  # the columns, besides the first, that are aligned to the left
_FORMULA = re.compile(r'(?:^|(?<=[,; ]))(?=[-=+@"])')


class Request(QueryFlags):
    def __init__(self, query_flags: QueryFlags) -> None:
        """Validate the flags, so that a mistake is reported before any file is read."""
        from schatten_sketches.questions import Components, KyFan, Query, Rank, Schatten, SingularVectors, Svd

        super().__init__(**vars(query_flags))
        asked = *map(Schatten, self.p or ()), *map(KyFan, self.ky_fan or ()), *map(Components, self.components or ())
        for question in (*asked, Rank(self.tol, self.rtol)):
            Query(question, self.confidence, self.method)  # type: ignore[arg-type]
        if self.vectors is not None:
            SingularVectors(self.vectors)
        if (self.svd is None) != (self.output is None):
            raise InvalidInput("--svd and --output go together, as in --svd 20 -o factors.npz")
        if self.svd is not None:
            Svd(self.svd)
        if self.plot:
            require_matplotlib("--plot")

    @property
    def has_tolerance(self) -> bool:
        return self.tol is not None or self.rtol is not None

    @property
    def _query_options(self) -> "QueryOptions":
        return {"confidence": self.confidence, "center": self.center}

    def answer(
        self, matrix: "MatrixQueries", title: str, of_rows: bool, rtol: float | None = None, slow: str = ""
    ) -> None:
        """Ask the requested questions, or else the default ones, and print the answers.

        Default questions that this kind of sketch cannot answer are left out. A matrix of whole rows also gets its
        effective rank. `rtol` applies if no flag gives a tolerance. `slow` is the text that a terminal shows meanwhile.
        """
        use_defaults, refusals = not (self.p or self.ky_fan or self.components), []
        if self.svd and self.output:
            _save_factors(matrix.svd(self.svd, center=self.center), self.output)
            if use_defaults and not (self.has_tolerance or self.plot or self.vectors):
                return

        def ask(
            question: Callable[..., Answer], *arguments: Any, optional: bool = use_defaults, **options: Any
        ) -> Answer | None:
            try:
                return question(*arguments, **self._query_options, **options)
            except Unanswerable as error:
                if not optional:
                    raise
                refusals.append(error)
                return None

        with progress(slow, None) if slow else nullcontext():
            norms = {
                p: ask(matrix.schatten, p, method=self.method) for p in (DEFAULT_P if use_defaults else self.p or ())
            }
            sums = {k: ask(matrix.ky_fan, k) for k in (DEFAULT_KY_FAN if use_defaults else self.ky_fan or ())}
            counts = {share: ask(matrix.components, share) for share in self.components or ()}
            rank = ask(
                matrix.rank, self.tol, self.rtol if self.has_tolerance else rtol, optional=not self.has_tolerance
            )
            effective = ask(matrix.effective_rank) if of_rows and use_defaults else None
        if not any((*norms.values(), *sums.values(), *counts.values(), rank)):
            raise refusals[0]
        if self.plot:
            from schatten._cli.plot import draw_spectrum

            draw_spectrum(matrix, self._query_options, title, self.plot)
        self.show(
            norms,
            sums,
            rank,
            effective,
            matrix.singular_vectors(self.vectors, **self._query_options) if self.vectors else [],
            counts,
        )

    def answer_series(self, series: "Series") -> None:
        """Print the answers for each step. By default only the Frobenius norm, as each question refits every step."""
        if self.plot or self.vectors or self.svd:
            raise InvalidInput("--plot, --vectors and --svd are about one range: leave out --step")
        ranked, options = self.has_tolerance, self._query_options
        powers = self.p or ([] if self.ky_fan or self.components or ranked else [2.0])
        norms = {f"{p:.15g}": series.schatten(p, method=self.method, **options) for p in powers}  # type: ignore[misc, arg-type]
        sums = {str(k): series.ky_fan(k, **options) for k in self.ky_fan or ()}
        rank = series.rank(self.tol, self.rtol, **options) if ranked else None
        counts = {f"{share:.15g}": series.components(share, **options) for share in self.components or ()}
        if self.as_json:
            found = {"schatten": norms, "ky_fan": sums, "rank": rank} | ({"components": counts} if counts else {})
            print(json.dumps(found, default=Answer.to_dict))
            return
        named = _named(norms, sums, counts, rank)
        rows = [[str(a.start), name, *interval_cells(a)] for name, some in named.items() for a in some]
        print_table(["start", "quantity", *self._heads], sorted(rows, key=lambda row: row[0]))

    @property
    def _heads(self) -> list[str]:
        return ["estimate", f"{100 * self.confidence:.6g}% interval", "method"]

    def show(
        self,
        norms: dict[float, Any],
        sums: dict[int, Any],
        rank: Answer | None,
        effective: Answer | None = None,
        vectors: Sequence[SingularVector] = (),
        counts: dict[float, Any] | None = None,
    ) -> None:
        schatten = {f"{p:.15g}": answer for p, answer in norms.items() if answer}
        ky_fan = {str(k): answer for k, answer in sums.items() if answer}
        components = {f"{share:.15g}": answer for share, answer in (counts or {}).items()}
        if self.as_json:
            found = {"schatten": schatten, "ky_fan": ky_fan, "rank": rank} | ({"vectors": vectors} if vectors else {})
            found |= {"effective_rank": effective} if effective else {}
            found |= {"components": components} if components else {}
            print(json.dumps(found, default=methodcaller("to_dict")))
            return
        named = _named(schatten, ky_fan, components, rank) | ({"effective rank": effective} if effective else {})
        ranged = next((answer for answer in named.values() if answer.start), None)
        if ranged:
            print(f"from {ranged.start} to {ranged.end}", file=sys.stderr)
        print_table(["", *self._heads], [[name, *interval_cells(answer)] for name, answer in named.items()])
        for note in dict.fromkeys(answer.note for answer in named.values() if answer.note):
            wide = ("{0} is {2} to {3}".format(name, *rounded(a)) for name, a in named.items() if a.note == note)
            print(f"{', '.join(wide)}. {note}", file=sys.stderr)
        if vectors:
            _print_vectors(vectors)


def _save_factors(factors: "Factors", path: Path) -> None:
    from schatten_readers.inputs import errors_prefixed

    with errors_prefixed(path):
        path.write_bytes(factors.to_bytes())
    arrays = (f"{name} {' × '.join(map(str, one.shape))}" for name, one in factors._asdict().items() if one is not None)
    print(f"{printable(path)}: {', '.join(arrays)}", file=sys.stderr)


def _print_vectors(vectors: Sequence[SingularVector]) -> None:
    rows = [
        [str(j), _brief(vector.value), side, key_text(key), f"{weight:.2g}" if vector.weight_error else f"{weight:.3f}"]
        for j, vector in enumerate(vectors, 1)
        for side, keys in (("row", vector.rows), ("col", vector.cols))
        for key, weight in keys
    ]
    print()
    print_table(["vector", "value", "side", "key", "weight"], rows)
    for j, vector in enumerate(vectors, 1):
        shares = (
            f"the keys account for {vector.row_share:.0%} of its rows' side and {vector.col_share:.0%} of its cols'"
        )
        error = f"; a weight may be off by {vector.weight_error:.2g}" * bool(vector.weight_error)
        has_only_a_note = vector.note and not (vector.rows or vector.cols)
        remarks = [None if has_only_a_note else shares + error, vector.note]
        print(f"vector {j}: {'. '.join(filter(None, remarks))}", file=sys.stderr)


def key_text(key: int | str | None) -> str:
    """Return a key escaped so that a terminal does not act on it, and a spreadsheet does not take it for a formula.

    That holds wherever the spreadsheet splits the line into cells.
    """
    text = "(unknown)" if key is None else printable(key)
    return text if sys.stdout.isatty() else _FORMULA.sub("'", text)


def notable(keys: WeightedKeys) -> WeightedKeys:
    """Return the keys whose weight is not negligible compared with that of the first."""
    return [(key, weight) for key, weight in keys if abs(weight) >= MIN_RELATIVE_WEIGHT * abs(keys[0][1])]


def keys_cell(keys: WeightedKeys) -> str:
    return ", ".join(f"{key_text(key)} ({weight:.2g})" for key, weight in notable(keys))


def _named(norms: dict[str, Any], sums: dict[str, Any], counts: dict[str, Any], rank: Any) -> dict[str, Any]:
    named = {f"Schatten-{p}": found for p, found in norms.items()} | {f"Ky Fan {k}": found for k, found in sums.items()}
    named |= {f"components for {share}": found for share, found in counts.items()}
    return named | ({"rank": rank} if rank else {})


def window_cells(window: dict[str, Any]) -> list[str]:
    figures = ["-" if answer is None else _brief(answer) for answer in (window["frobenius"], window["top"])]
    verdict = "unusual" if window["unusual"] else "" if window["complete"] else "still filling"
    verdict = "not judged yet" if window.get("pending") else verdict
    score = "-" if window["score"] is None else f"{window['score']:.1f}"
    return [window["start"], str(window["updates"]), *figures, score, verdict]


def rank_column(windows: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """Return the heading and each window's cell for the effective rank. All are empty except for whole rows."""
    if not any("effective_rank" in window for window in windows):
        return [], [[] for _ in windows]
    return ["effective rank"], [[_brief(w["effective_rank"]) if "effective_rank" in w else "-"] for w in windows]


def finding_lines(window: dict[str, Any]) -> list[str]:
    return [f"{finding['type']}: {key_text(finding['summary'])}" for finding in window["findings"]]


def findings_cell(window: dict[str, Any]) -> str:
    return ". ".join(finding_lines(window))


def _brief(answer: Answer) -> str:
    if answer.upper - answer.lower <= 1e-5 * answer.upper:
        return f"{answer.estimate:.6g}"
    return "{} ({} to {})".format(*rounded(answer))


def interval_cells(answer: Answer) -> list[str]:
    """Return the cells for an answer's estimate, interval and method.

    On a terminal, a wide answer shows its interval first. In a pipe, each column keeps its meaning.
    """
    estimate, lower, upper = rounded(answer)
    if answer.note and sys.stdout.isatty():
        return [f"{lower} to {upper}", f"wide; perhaps {estimate}", answer.method]
    return [estimate, lower if lower == upper else f"{lower} to {upper}", answer.method]


def print_table(heads: list[str], rows: list[list[str]]) -> None:
    """Print a table: aligned on a terminal, and tab-separated in a pipe."""
    if not sys.stdout.isatty():
        print("\n".join("\t".join(row) for row in ([heads[0] or "quantity", *heads[1:]], *rows)), flush=True)
        return
    from rich.console import Console
    from rich.table import Column, Table

    columns = (
        Column(head, justify="right" if i and head not in TEXT_COLUMNS else "left", overflow="fold")
        for i, head in enumerate(heads)
    )
    table = Table(*columns, box=None, pad_edge=False, padding=(0, 2))
    for row in rows:
        table.add_row(*row)
    Console(markup=False).print(table)
