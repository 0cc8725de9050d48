"""A pass judges the windows of one matrix that have changed, and those after them, in order."""

import asyncio
import math
import time
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from functools import partial

from schatten_service.matrices.matrix import Matrix, Snapshot
from schatten_service.matrices.memory import Memory, Paged, footprint
from schatten_service.read.figures import AT_ONCE, WindowFigures
from schatten_service.read.questions import Questions
from schatten_service.watch.archive import Archive, stamps
from schatten_sketches.errors import SchattenError, Unavailable
from schatten_sketches.findings.activity import activity_of
from schatten_sketches.findings.drift import Normal
from schatten_sketches.findings.finding import Verdict
from schatten_sketches.findings.judge import Judge, Past, Rules, batched
from schatten_sketches.findings.summaries import Stamp, Summaries, Summary, is_worth_keeping, rules_digest
from schatten_sketches.steps import Steps, at_once
from schatten_sketches.timeline.timeline import Timeline
from schatten_workers.threads import Turns

MAX_SHARE = 1 / 8  # of the service's memory, for one matrix's summaries. It always keeps its base and newest two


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
        rules = Rules(matrix.spec, timeline.windowing.seconds, matrix.settings, matrix.column_names)
        digest = rules_digest(rules.settings, seen, rules.names)
        if digest != verdicts.rules:
            verdicts.note_change(-math.inf)
        verdicts.reference, verdicts.rules = seen, digest
        verdicts.begin_pass()
        if normal:
            rows = await self._turns.finish(at_once(lambda: Normal.of(self._memory.read(normal.total))))
            rules = rules._replace(reference=rows)

        # 2. Load the verdicts stored before a restart, or add the windows dropped since the last pass to the summaries.
        if verdicts.timeline is None:
            verdicts.judged, verdicts.unjudged_from = await self._archive.verdicts(matrix, snapshot, digest)
            verdicts.flagged = sorted(number for number, one in verdicts.judged.items() if one.verdict.findings)
        elif timeline.since is not None and timeline.since != verdicts.timeline.since:
            await self._learn_dropped(matrix, verdicts.timeline, timeline.since, rules)
        verdicts.move_to(timeline)

        # 3. Go on from the last summary before the first change. A gap needs the summary of the newest window.
        gap_end = matrix.gap_end(began, settled_before)  # it depends on the stored verdicts
        has_gap = bool(timeline.numbers) and gap_end > timeline.numbers[-1] + 1
        summaries = verdicts.summaries.value
        if has_gap and not (summaries and summaries.newest.number == timeline.numbers[-1]):
            verdicts.unjudged_from = min(verdicts.unjudged_from, timeline.numbers[-1])
        if timeline.numbers and verdicts.unjudged_from <= timeline.numbers[-1]:
            newest = timeline.numbers[bisect_left(timeline.numbers, verdicts.unjudged_from) :][-AT_ONCE:]
            measuring = asyncio.create_task(self._figures.of(matrix, timeline, newest))  # on the workers, meanwhile
            try:
                summaries = await self._judge_stale(matrix, snapshot, rules)
            finally:
                measuring.cancel()
                await asyncio.gather(measuring, return_exceptions=True)  # judging has met any error too

        # 4. Judge the silence since the newest window.
        if has_gap and summaries:
            found = await self._turns.finish(at_once(lambda: Judge.open_gap(rules, summaries.newest.past, gap_end)))
            last = timeline.numbers[-1]
            stamp = Stamp(digest, snapshot.total.updates).of_gap(last)
            known = verdicts.judged.get(last + 1)
            is_new = last + 1 in found and not (known and known.stamp == stamp)
            verdicts.enter_gap(last + 1, found.get(last + 1), stamp)
            if is_new:  # after a restart, this shows that the stream was live
                await self._store_verdicts(matrix)
        verdicts.unjudged_from, verdicts.version, verdicts.gap_end = math.inf, snapshot.version, gap_end
        verdicts.settled_before = settled_before
        return snapshot

    async def _judge_stale(self, matrix: Matrix, snapshot: Snapshot, rules: Rules) -> Summaries:
        timeline, verdicts = snapshot.timeline, matrix.verdicts
        assert timeline
        first_stale = timeline.numbers[bisect_left(timeline.numbers, verdicts.unjudged_from)]
        summaries = (await self._summaries(matrix)).before(first_stale)
        wanted = stamps(snapshot, bisect_right(timeline.numbers, summaries.newest.number), verdicts.rules)
        wanted, previous = dict(reversed(wanted.items())), summaries.newest.number
        async for fresh, after in self._judged(matrix, timeline, wanted, summaries, rules):
            numbers, summaries = [number for number in fresh if number in wanted], after
            await self._figures.of(matrix, timeline, numbers)  # so that the dashboard has them at hand
            await asyncio.to_thread(self._keep, matrix, summaries)
            for number in numbers:
                if number >= first_stale:
                    empty, stamp = previous + 1, wanted[number]
                    if empty < number:
                        verdicts.enter_gap(empty, fresh.get(empty), stamp.of_gap(number))
                    verdicts.enter(number, fresh[number], stamp)
                previous = number
            verdicts.unjudged_from = max(previous + 1, first_stale)
            if len(verdicts.unstored) >= AT_ONCE:
                await self._store_verdicts(matrix)
        return summaries

    async def _store_verdicts(self, matrix: Matrix) -> None:
        with suppress(SchattenError):  # the watcher tries again, and reports it
            await self._archive.store_verdicts(matrix)

    async def _learn_dropped(self, matrix: Matrix, old: Timeline[Paged], since: int, rules: Rules) -> None:
        """Fold the windows before `since` into the base summary, so that their history outlasts them."""
        summaries, stamp = await self._summaries(matrix), Stamp(matrix.verdicts.rules, 0)
        learned = Summaries((summaries.before(since).newest,))
        dropped = dict.fromkeys(old.within(range(learned.newest.number + 1, since)), stamp)
        async for _, after in self._judged(matrix, old, dropped, learned, rules):
            learned = after
        await asyncio.to_thread(self._keep, matrix, summaries.with_base(learned.newest))

    async def _judged(
        self, matrix: Matrix, timeline: Timeline[Paged], wanted: Mapping[int, Stamp], summaries: Summaries, rules: Rules
    ) -> AsyncIterator[tuple[dict[int, Verdict], Summaries]]:
        """Judge these windows, some at a time, and yield their verdicts with the summaries that include them."""
        if not wanted:
            return
        judge = await self._turns.finish(at_once(partial(Judge, rules, summaries.newest.past)))
        last, numbers, fresh = summaries.newest.ordinal + len(wanted), list[int](), dict[int, Verdict]()
        for ordinal, number in enumerate(wanted, summaries.newest.ordinal + 1):
            numbers.append(number)
            ends_group = not ordinal % AT_ONCE or ordinal == last
            if ends_group or is_worth_keeping(ordinal, last):
                with await self._memory.workspace.room_for(matrix.spec, 3):
                    more, past = await self._turns.finish(_judge_some(matrix, timeline, numbers, judge, rules))
                summaries, numbers = summaries.with_newest(Summary(number, wanted[number], past, ordinal)), []
                fresh |= more
            if ends_group:
                yield fresh, summaries
                fresh = {}

    async def _summaries(self, matrix: Matrix) -> Summaries:
        """Return the matrix's summaries, or empty ones if their base is not before the windows that are kept.

        That can happen if the clock was ahead and has been set back.
        """
        summaries = matrix.verdicts.summaries.value or await self._archive.summaries(matrix)
        base, timeline = summaries.all[0], matrix.timeline
        return Summaries() if base.ordinal and (not timeline or timeline.keeps(base.number)) else summaries

    def _keep(self, matrix: Matrix, summaries: Summaries) -> None:
        while len(summaries.all) > 3 and footprint(summaries) > MAX_SHARE * self._memory.limit:
            summaries = Summaries((summaries.all[0], *summaries.all[2:]))
        self._memory.cache(matrix.verdicts.summaries, summaries)


def _judge_some(
    matrix: Matrix, timeline: Timeline[Paged], numbers: list[int], judge: Judge, rules: Rules
) -> Steps[tuple[dict[int, Verdict], Past]]:
    fresh: dict[int, Verdict] = {}
    windows = (activity_of(timeline.window(n), n, rules.seconds, rules.settings.ignore) for n in numbers)
    for batch in batched(windows):
        matrix.ledger.require_open()
        yield
        fresh |= judge.judge(batch)
    return fresh, judge.past()
