"""A pass judges the windows of one matrix that have changed, and those after them, in order."""

import asyncio
import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.matrices.memory import Memory, Paged, footprint
from schatten_service.read.figures import AT_ONCE, WindowFigures
from schatten_service.read.questions import Questions
from schatten_service.watch.archive import Archive, stamps
from schatten_sketches.errors import SchattenError, Unavailable
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.drift import Pool, reference_of
from schatten_sketches.findings.finding import Verdict
from schatten_sketches.findings.judge import judge
from schatten_sketches.findings.summaries import Stamp, Summaries, Summary, rules_digest
from schatten_sketches.settings import MatrixSettings
from schatten_sketches.steps import Steps, at_once
from schatten_sketches.timeline.figures import Figures
from schatten_sketches.timeline.timeline import Timeline
from schatten_workers.threads import Turns

MAX_SHARE = 1 / 8  # of the service's memory, for one matrix's summaries. It always keeps its base and newest two


class _Rules(NamedTuple):
    """What one pass judges by."""

    settings: MatrixSettings
    reference: Paged | None
    digest: int


class Passes:
    def __init__(self, questions: Questions, figures: WindowFigures, archive: Archive, memory: Memory) -> None:
        self._questions, self._figures, self._archive, self._memory = questions, figures, archive, memory
        self._turns = Turns()  # its own, so that a long history holds up no question

    async def run(self, matrix: Matrix) -> Snapshot:
        """Bring the verdicts up to date with every batch so far, and return the matrix as it was judged."""
        # 1. Take a snapshot of what is to be judged. Whatever changes from here on is left to the next pass.
        reference = matrix.reference
        normal = reference and await self._questions.snapshot(reference)
        began = time.time()
        read_before = matrix.read_before(began)  # a topic may go on while the matrix is drained
        snapshot = await self._questions.snapshot(matrix)
        settled_before = min(matrix.settled_before(began), read_before)
        timeline, verdicts = snapshot.timeline, matrix.verdicts
        assert timeline
        if matrix.settings.reference != (reference and reference.name):
            raise Unavailable(f"the reference {matrix.settings.reference} is not there: PATCH another, or null")
        seen = (reference.id, normal.version) if reference and normal else None
        rules = _Rules(matrix.settings, normal.total if normal else None, rules_digest(matrix.settings, seen))
        if seen != verdicts.reference:
            verdicts.reference = seen
            verdicts.note_change(-math.inf)
        verdicts.begin_pass()

        # 2. Load the verdicts stored before a restart, or add the windows dropped since the last pass to the summaries.
        if verdicts.timeline is None:
            verdicts.judged, verdicts.unjudged_from = await self._archive.verdicts(matrix, snapshot, rules.digest)
            verdicts.flagged = sorted(number for number, one in verdicts.judged.items() if one.verdict.findings)
        elif timeline.since is not None and timeline.since != verdicts.timeline.since:
            await self._learn_dropped(matrix, verdicts.timeline, timeline.since, rules)
        verdicts.move_to(timeline, rules.digest)

        # 3. Go on from the last summary before the first change.
        if timeline.numbers and verdicts.unjudged_from <= timeline.numbers[-1]:
            await self._judge_stale(matrix, snapshot, rules)
        verdicts.unjudged_from, verdicts.version = math.inf, snapshot.version
        verdicts.settle(settled_before, time.time())
        return snapshot

    async def _judge_stale(self, matrix: Matrix, snapshot: Snapshot, rules: _Rules) -> None:
        timeline, verdicts = snapshot.timeline, matrix.verdicts
        assert timeline
        first_stale = timeline.numbers[bisect_left(timeline.numbers, verdicts.unjudged_from)]
        summaries = (await self._summaries(matrix)).before(first_stale)
        wanted = stamps(snapshot, bisect_right(timeline.numbers, summaries.newest.number), rules.digest)
        async for fresh, after in self._judged(matrix, timeline, dict(reversed(wanted.items())), summaries, rules):
            await asyncio.to_thread(self._keep, matrix, after)
            now = time.time()
            has_new_findings = [
                verdicts.enter(n, verdict, wanted[n], now) for n, verdict in fresh.items() if n >= first_stale
            ]
            verdicts.unjudged_from = max(after.newest.number + 1, first_stale)
            if any(has_new_findings) or len(verdicts.unstored) >= AT_ONCE:
                with suppress(SchattenError):  # the watcher tries again, and reports it
                    await self._archive.store_verdicts(matrix)

    async def _learn_dropped(self, matrix: Matrix, old: Timeline[Paged], since: int, rules: _Rules) -> None:
        """Fold the windows before `since` into the base summary, so that their history outlasts them."""
        summaries, stamp = await self._summaries(matrix), Stamp(rules.digest, 0)
        learned = Summaries((summaries.before(since).newest,))
        dropped = dict.fromkeys(old.within(range(learned.newest.number + 1, since)), stamp)
        async for _, after in self._judged(matrix, old, dropped, learned, rules):
            learned = after
        await asyncio.to_thread(self._keep, matrix, summaries.with_base(learned.newest))

    async def _judged(
        self,
        matrix: Matrix,
        timeline: Timeline[Paged],
        wanted: Mapping[int, Stamp],
        summaries: Summaries,
        rules: _Rules,
    ) -> AsyncIterator[tuple[dict[int, Verdict], Summaries]]:
        """Judge these windows, some at a time, and yield their verdicts with the summaries that include them."""
        numbers, total, reference = list(wanted), rules.reference, None
        if total:
            reference = await self._turns.finish(at_once(lambda: reference_of(self._memory.read(total))))
        for start in range(0, len(numbers), AT_ONCE):
            figures = await self._figures.of(matrix, timeline, numbers[start : start + AT_ONCE])
            steps = _judge_each(matrix, timeline, figures, wanted, summaries, rules.settings, reference)
            fresh, summaries = await self._turns.finish(steps)
            yield fresh, summaries

    async def _summaries(self, matrix: Matrix) -> Summaries:
        """Return the matrix's summaries, or empty ones if their base is not before the windows that are kept.

        That can happen if the clock was ahead and has been set back.
        """
        summaries = matrix.verdicts.summaries.value or await self._archive.summaries(matrix)
        since = matrix.timeline.since if matrix.timeline else None
        base = summaries.all[0]
        return Summaries() if base.ordinal and (since is None or base.number >= since) else summaries

    def _keep(self, matrix: Matrix, summaries: Summaries) -> None:
        while len(summaries.all) > 3 and footprint(summaries) > MAX_SHARE * self._memory.limit:
            summaries = Summaries((summaries.all[0], *summaries.all[2:]))
        self._memory.cache(matrix.verdicts.summaries, summaries)


def _judge_each(
    matrix: Matrix,
    timeline: Timeline[Paged],
    figures: Mapping[int, Figures],
    wanted: Mapping[int, Stamp],
    summaries: Summaries,
    settings: MatrixSettings,
    reference: Pool | None,
) -> Steps[tuple[dict[int, Verdict], Summaries]]:
    fresh = {}
    for number, own in figures.items():
        matrix.ledger.require_open()
        before, stamp = summaries.newest, wanted[number]
        past = before.past if before.stamp.rules == stamp.rules else before.past.under_new_rules()
        activity = activity_of(timeline.window(number), number, timeline.windowing.seconds, settings.ignore)
        yield
        fresh[number], past = judge(activity, own, past, settings, reference)
        summaries = summaries.with_newest(Summary(number, stamp, past, before.ordinal + 1))
    return fresh, summaries
