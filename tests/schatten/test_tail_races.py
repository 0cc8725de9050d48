"""A rotation takes many steps, and any of them may fall between two of the reader's calls to the system."""

import gzip
import os
import random
import shutil
from contextlib import suppress

import pytest

from schatten._follow import log_file
from schatten._follow.log_file import RotationInProgress
from schatten._follow.position import Position
from schatten._follow.tail import Tail


def written_in_steps(path, data, like):
    with path.open("wb", buffering=0) as file:
        for part in (data[: len(data) // 2], data[len(data) // 2 :]):
            yield
            file.write(part)
    yield
    shutil.copystat(like, path)


def compression(plain):
    if plain.exists():
        yield from written_in_steps(plain.with_name(f"{plain.name}.gz"), gzip.compress(plain.read_bytes()), plain)
        yield
        plain.unlink()


def rotation(path, copies, delays):
    """Take logrotate's steps, with `compress`, and perhaps with `copytruncate` and `delaycompress`."""
    first = path.with_name(f"{path.name}.1")
    yield from compression(first)
    for number in range(20, 0, -1):
        if (older := path.with_name(f"{path.name}.{number}.gz")).exists():
            yield
            older.rename(path.with_name(f"{path.name}.{number + 1}.gz"))
    yield
    if copies:
        yield from written_in_steps(first, path.read_bytes(), path)
        yield
        os.truncate(path, 0)
    else:
        path.rename(first)
        yield
        path.touch()
    yield
    if not delays:
        yield from compression(first)


class Race:
    """Takes some of the writer's steps at each of the reader's calls to the system."""

    def __init__(self, path, seed):
        self.rng, self.lines, self.is_busy, self.has_ended = random.Random(seed), [], False, False
        self.pace, self.steps = self.rng.choice([0.02, 0.1, 0.4]), self.writer(path)

    def writer(self, path):
        for _ in range(5):
            for _ in range(self.rng.randint(1, 3)):
                count = self.rng.choice([1, 3, 200])
                self.lines += [b"host%d,1\n" % (len(self.lines) + n) for n in range(count)]
                with path.open("ab") as file:
                    file.writelines(self.lines[-count:])
                yield
            yield from rotation(path, copies=self.rng.random() < 0.5, delays=self.rng.random() < 0.5)
        self.has_ended = True

    def racing(self, call):
        def raced(*arguments, **options):
            if not self.is_busy and self.rng.random() < self.pace:
                self.is_busy = True
                for _ in range(self.rng.choice([1, 1, 2, 6])):
                    next(self.steps, None)
                self.is_busy = False
            return call(*arguments, **options)

        return raced


@pytest.mark.parametrize("seeds", [range(start, start + 25) for start in range(0, 100, 25)], ids=str)
def test_each_line_comes_once_wherever_a_rotation_interrupts_the_reader(tmp_path, monkeypatch, seeds):
    for seed in seeds:
        (path := tmp_path / str(seed) / "logs/app.log").parent.mkdir(parents=True)
        race, tail, sent = Race(path, seed), Tail(path, {}), []
        position = tail.beginning()
        with monkeypatch.context() as patch:
            for name in ("listdir", "scandir", "stat", "fstat", "pread"):
                patch.setattr(os, name, race.racing(getattr(os, name)))
            for _ in range(5000):
                had_ended = race.has_ended
                patch.setattr(log_file, "GRACE", 0 if had_ended else 60)
                with suppress(RotationInProgress):
                    if race.rng.random() < 0.05:
                        tail.close()
                        tail, position = Tail(path, {}), Position.from_texts(*position.to_texts())
                    if segment := tail.next(position, 2000):
                        position = segment.after
                        sent += segment.data.splitlines(keepends=True)
                    elif had_ended:
                        break
        tail.close()
        assert (seed, len(sent), set(sent)) == (seed, len(race.lines), set(race.lines))
