"""Sends made-up network flows to Kafka, and has a service read them. Every two minutes, a host scans the network.

It begins with half an hour of history, so that the first findings come at once. SCHATTEN_KAFKA names the brokers.
"""

import json
import os
import random
import time

from confluent_kafka import Producer

from schatten import Client

HISTORY, SCAN_EVERY, EACH_SECOND = 1800, 120, 20

rng, producer = random.Random(0), Producer({"bootstrap.servers": os.environ["SCHATTEN_KAFKA"]})
with Client() as client:
    client.create("flows", keys="text", window="10s", lateness="10s").add_source("flows")

began = second = int(time.time()) - HISTORY
while True:
    hosts = rng.choices(range(1, 60), k=EACH_SECOND)
    flows = [(f"10.0.0.{host}", f"10.0.1.{(host + rng.randrange(3)) % 12}") for host in hosts]
    if second % SCAN_EVERY == 0 and second > began + HISTORY - 2 * SCAN_EVERY:
        scanner, network = f"10.0.0.{second // SCAN_EVERY % 59 + 1}", second // SCAN_EVERY % 200 + 2
        flows += [(scanner, f"10.0.{network}.{target}") for target in range(1, 200)]
    for source, target in flows:
        producer.produce("flows", json.dumps({"time": second, "src": source, "dst": target}))
    producer.poll(0)
    second += 1
    time.sleep(max(second - time.time(), 0))
