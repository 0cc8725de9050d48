"""A drill: the whole data directory is lost, time and again, under load from a topic and a followed log.

Each time the service starts on its standby, and a new standby begins. In the end the total and every window must equal
undisturbed ones, bit for bit. KAFKA_JARS must name the broker's jars.
"""

import argparse
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.live import LiveLog, LiveTopic
from benchmarks.measure import running
from tests.support.kafka import Broker
from tests.support.processes import background, kill, wait_for


def lose_the_disk(service, standby, matrix, rng):
    """Crash the service and its backup at a random moment, and restart on the standby.

    Return the seconds from the loss to the first answer.
    """
    with background(
        "schatten", "backup", standby, "--every", "1s", "--url", service.url, folder=service.folder
    ) as copier:
        wait_for((standby / "format").exists)
        time.sleep(rng.uniform(0, 2.5))
        service.crash()
        lost = time.monotonic()
        kill(copier.pid)
    shutil.rmtree(service.env["SCHATTEN_DATA_DIR"])
    service.env["SCHATTEN_DATA_DIR"] = str(standby)
    service.start()
    wait_for(lambda: service.get(matrix, "schatten", p=2).is_success)
    return time.monotonic() - lost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--losses", type=int, default=50)
    losses, rng = parser.parse_args().losses, np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(folder) as broker,
        running(checkpoint_seconds=1, kafka=broker.address) as service,
        closing(LiveLog(service)) as log,
    ):
        topic = LiveTopic(service, broker)
        sources = [log, topic]
        for source in sources:
            source.start()
        try:
            times = [lose_the_disk(service, Path(folder, f"standby-{n}"), topic.matrix, rng) for n in range(losses)]
        finally:
            for source in sources:
                source.stop()
        wrong = [name for source in sources for name in source.differences(source.matrix)]
    print(f"{losses} losses; the first answer came after {np.median(times):.1f} s, at worst {max(times):.1f} s")
    print(f"not equal bit for bit: {', '.join(wrong) or 'none'}")
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
