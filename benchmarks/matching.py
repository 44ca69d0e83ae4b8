"""What matching codes adds to an event's cost, on a simulated health system of 20,000 codes.

The peer is the same worker with no matcher, on the fitted codes themselves. Kafka is left out, and times are CPU times.
"""

import json
import time
from string import ascii_uppercase

from msgspec.structs import replace

from benchmarks.bare_worker import BareWorker
from benchmarks.harness import show
from benchmarks.width import WIDE, prepare
from harm_stream.model.matching.matcher import Matched
from harm_stream.model.matching.settings import Matching
from harm_stream.model.predictor import Recommender
from harm_stream.model.settings import Serving
from harm_stream.records.codes import ICD_10_CM

PATIENTS = 20_000
TURN = 50  # events that one worker handles before the next has its turn


class Contender:
    def __init__(self, snapshot, spell):
        self.worker = BareWorker(Recommender(snapshot, Serving()))
        self.spell = spell
        self.seconds = 0.0

    def handle(self, events):
        spelled = (event | {"code": self.spell(event["code"])} if "code" in event else event for event in events)
        values = [json.dumps(event).encode() for event in spelled]
        start = time.process_time()
        for value in values:
            self.worker.process(value)
            self.worker.flush()
        return time.process_time() - start


def in_the_shape_of_icd_10(codes):
    def shaped(number):
        return f"{ascii_uppercase[number // 1000]}{number // 10 % 100:02}.{number % 10}"

    return {code: shaped(number) for number, code in enumerate(dict.fromkeys(codes))}


def run(folder):
    fitted, past, future = prepare(folder, WIDE, PATIENTS)
    icd = in_the_shape_of_icd_10([*fitted.conditions, *(event["code"] for event in past + future if "code" in event)])

    def snapshot():
        conditions = [icd[code] for code in fitted.conditions]
        return replace(fitted, conditions=conditions, matching=Matching(bare_system=ICD_10_CM))

    without_matcher = snapshot()
    without_matcher.matcher.read = Matched
    contenders = {
        "no matcher": Contender(without_matcher, icd.get),
        "the fitted codes": Contender(snapshot(), icd.get),
        "a finer code in every event": Contender(snapshot(), lambda code: icd[code] + "1"),
    }
    for contender in contenders.values():
        contender.handle(past)
    for start in range(0, len(future), TURN):
        for contender in contenders.values():
            contender.seconds += contender.handle(future[start : start + TURN])
    show("conditions fitted, and events replayed", f"{len(fitted.conditions):,}, {len(future):,}")
    for name, contender in contenders.items():
        ratio = contender.seconds / contenders["no matcher"].seconds
        show(
            f"µs an event with {name} (target: under 1.05 times)",
            f"{1e6 * contender.seconds / len(future):.0f}: {ratio:.3f}",
        )
