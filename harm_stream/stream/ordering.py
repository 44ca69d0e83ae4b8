"""Putting the events of a merged patient's ids in the order in which they were sent. It is pure, like `merging`.

Each id has a partition of its own, and Kafka orders nothing between two partitions. So a survivor holds each event
back, and sends a probe to the ids that were merged into them. The probe comes back by the way that those ids' events
do, and so behind all that was sent earlier. The survivor then applies what is waiting, by the senders' stamps. The
probe is the marker of Chandy and Lamport (1985), and the queue is the hold-back queue of ordered multicast.

A patient who has one id never waits, but for a merge that a sender has given notice of.
"""

from collections.abc import Iterable, Iterator, Sequence

from msgspec import Struct
from msgspec.structs import replace

from harm_stream.records.events import Alive, Merge, Patient, Removal
from harm_stream.records.merges.corrections import finds_nothing
from harm_stream.records.merges.master import Master
from harm_stream.records.merges.merging import Delivery, Step, disown, last_unlisted, redirect, returned
from harm_stream.stream.letter import Letter, Onward, ProbeId
from harm_stream.stream.state.progress import generation_of

_NO_STAMP = -1
_NEVER = -1
_REMEMBERED_CORRECTIONS = 8
_PATIENCE_MILLISECONDS = 60_000  # after which a probe may have been lost, so the next event sends it again
# A probe takes a step for each link. If each merge in a longer chain waited for one, the chain would take minutes.
_LONGEST_PROBED_CHAIN = 8


class HoldBackQueue(Struct, kw_only=True, omit_defaults=True):
    """What one id has received, and has not yet applied. It is stored with the patient."""

    waiting: dict[str, list[Letter]] = {}  # by the id that they were sent under, each in its partition's order
    probes: list[Letter] = []  # from other ids, which wait for the letters that were sent before them
    asked: list[str] = []  # the ids whose probes have not come back
    probe: Letter | None = None  # as it was last sent to them
    asked_at: int = _NEVER  # the position of the message that set those probes off
    rounds: int = 0  # of probes, since the queue was last empty
    cleared: int = _NO_STAMP  # once they have, all that was sent up to this stamp is here
    freed_from: str | None = None  # the survivor who may still be sending this id's events back
    released: list[str] = []  # the ids that have just left, and are yet to be probed
    is_notice_probed: bool = False
    early: list[Letter] = []  # recent corrections that found nothing, and whose rows may be on their way
    # What was in flight to this id during an export. It is received just before the next letter, so that every id has
    # its own by the time that any id sends more.
    restored: list[Letter] = []

    @property
    def is_waiting(self) -> bool:
        return bool(self.waiting or self.probes or self.asked or self.freed_from or self.released or self.restored)

    @property
    def token(self) -> str:
        return f"{self.asked_at}:{self.rounds}"

    def receive(self, master: Master, letter: Letter, position: int) -> Iterable[Letter | Onward]:
        """Take a letter, and give each one that is ready. The caller applies it before asking for the next.

        `position` is that of the message in hand, which is the same in a replay.
        """
        if self._is_straight_through(master, letter):
            return (letter,)
        return self._receive_all(master, letter, position)

    def _is_straight_through(self, master: Master, letter: Letter) -> bool:
        """Nearly every letter is a producer's own event, for a patient who has one id and waits for nothing.

        To apply it can end no merge, so the queue has nothing to do afterwards either.
        """
        delivery = letter.delivery
        has_travelled = delivery.trail or delivery.is_returned or delivery.patient or letter.question
        has_other_ids = master.links or master.merged_into
        return delivery.role == "event" and not has_travelled and not has_other_ids and self == IDLE

    def _receive_all(self, master: Master, letter: Letter, position: int) -> Iterator[Letter | Onward]:
        letters = [*self.restored, letter]
        self.restored = []
        for one in letters:
            yield from self._receive(master, one, position)

    def _receive(self, master: Master, letter: Letter, position: int) -> Iterator[Letter | Onward]:
        # A second copy of the id's own probe can come back after the id has been merged anew, and must not end that.
        if not (letter.question and letter.question.asker == master.patient_id):
            disown(master, letter.delivery)
        if master.merged_into is None and master.patient_id in letter.delivery.trail:  # round a circle of merges
            letter = letter.carrying(returned(letter.delivery, master.patient_id))
        delivery = letter.delivery
        question = letter.question
        if question and question.asker == master.patient_id:
            if question.token == self.token and question.asked in self.asked:
                self.asked.remove(question.asked)
        elif question:
            _hold(self.probes, letter)
        elif delivery.role == "notice" or self.is_waiting or master.links:
            _hold(self.waiting.setdefault(delivery.sent_under, []), letter)
        else:
            yield letter
        if self.probe and not question and self._may_have_lost(self.probe, letter, position):
            yield from self._send_probes(master, replace(self.probe, sent=letter.sent))
        if self.is_waiting or question:
            yield from self._advance(master, letter, position)

    def _may_have_lost(self, probe: Letter, letter: Letter, position: int) -> bool:
        """Whether the probe is long overdue, or was sent on an earlier events topic."""
        is_overdue = letter.sent > probe.sent + _PATIENCE_MILLISECONDS
        return is_overdue or generation_of(self.asked_at) != generation_of(position)

    def _forget_probes(self) -> None:
        self.asked = []
        self.probe = None
        self.asked_at = _NEVER
        self.cleared = _NO_STAMP
        self.is_notice_probed = False

    def note_unlinked(self, step: Step) -> None:
        """When a merge ends, letters may still be on their way between its two ids. Both wait until those are back."""
        if step.freed_from:
            self._forget_probes()
            self.freed_from = step.freed_from
        self.released += step.released

    def note_early(self, correction: Letter) -> None:
        if not isinstance(correction.delivery.event, Alive):  # many feeds say that of every patient
            self.early = [*self.early, correction][-_REMEMBERED_CORRECTIONS:]

    def correct_late_rows(self, master: Master, late: Letter) -> None:
        """Apply the corrections that overtook this letter. They can where a merge was sent with no notice."""
        delivery = late.delivery
        ids = [record.patient_id for record in delivery.patient.records()] if delivery.patient else delivery.trail[:1]
        for early in self.early:
            correction = early.delivery.event
            if early.stamp < late.stamp or early.delivery.sent_under in ids or not isinstance(correction, Removal):
                continue
            for patient_id in ids:
                if patient_id in master and not finds_nothing(correction, master.record_of(patient_id)):
                    master.apply(replace(correction, event_id=None), patient_id)
                    break

    def _advance(self, master: Master, cause: Letter, position: int) -> Iterator[Letter | Onward]:
        if self.freed_from:
            if self.asked_at == _NEVER:
                # This probe is passed on as this id's events were, and so comes back behind the last of them.
                yield from self._ask(master, [self.freed_from], cause, position, trail=[master.patient_id])
            if self.asked:
                return
            self.freed_from = None
        while True:
            yield from self._pass_misplaced(master)
            first = self._first(master)
            if self.released and not self.asked:
                released, self.released = self.released, []
                yield from self._ask(master, released, cause, position)
            if first is None or self.asked:
                break
            yield from self._take_turn(master, first, position)
        yield from self._pass_probes(master, first)
        if not self.is_waiting:
            self._forget_probes()
            self.rounds = 0

    def _take_turn(self, master: Master, first: Letter, position: int) -> Iterator[Letter | Onward]:
        """Let the first letter through, or send the probes that it must wait for."""
        if first.stamp > self.cleared and (leaves := _ids_to_probe(master, first)):
            self.cleared = max(letter.stamp for letters in self.waiting.values() for letter in letters)
            yield from self._ask(master, leaves, first, position)
        elif first.delivery.role == "notice":
            yield from self._await_merge(master, first, position)
        else:
            self._remove(first)
            yield first
            if first.delivery.role == "handover":  # the new ids have not been probed
                self.cleared = _NO_STAMP

    def _await_merge(self, master: Master, notice: Letter, position: int) -> Iterator[Onward]:
        """Probe the id that the notice names. By the time that the probe is back, so is its patient."""
        merged_id = notice.delivery.aliases[0]
        if self.is_notice_probed or merged_id == master.patient_id:
            self.is_notice_probed = False
            self._remove(notice)
            return
        self.is_notice_probed = True
        yield from self._ask(master, [merged_id], notice, position, stamp=notice.stamp)

    def _ask(
        self,
        master: Master,
        ids: list[str],
        cause: Letter,
        position: int,
        trail: Sequence[str] = (),
        stamp: int = _NO_STAMP,
    ) -> Iterator[Onward]:
        self.rounds += 1
        self.asked_at = position
        self.asked = list(ids)
        delivery = Delivery(Patient(patient_id=master.patient_id), "probe", trail)
        yield from self._send_probes(master, replace(cause, delivery=delivery, stamp=stamp))

    def _send_probes(self, master: Master, probe: Letter) -> Iterator[Onward]:
        self.probe = probe
        for patient_id in self.asked:
            delivery = probe.delivery.to(patient_id, probe.delivery.trail)
            question = ProbeId(master.patient_id, patient_id, self.token)
            yield Onward(replace(probe, delivery=delivery, question=question))

    def _pass_probes(self, master: Master, first: Letter | None) -> Iterator[Onward]:
        """Another id's probe waits only for what was sent before its notice, so no two ids wait for each other."""
        probes, self.probes = self.probes, []
        for probe in probes:
            assert probe.question is not None
            if self._is_misplaced(master, probe):
                yield from _redirected(master, probe)
            elif first and _is_awaited(first, probe):
                self.probes.append(probe)
            else:
                yield Onward(probe.carrying(answered(probe.question, probe.delivery)))

    def _pass_misplaced(self, master: Master) -> Iterator[Letter | Onward]:
        while misplaced := [letter for letter in self._heads() if self._is_misplaced(master, letter)]:
            letter = _not_returned(min(misplaced, key=_turn))
            self._remove(letter)
            if letter.delivery.role == "notice":
                yield from _redirected(master, letter)
            else:
                yield letter  # the state machine passes it on

    def _is_misplaced(self, master: Master, letter: Letter) -> bool:
        """Whether it must go on to a survivor, or back to an id that is neither listed nor waiting here to be."""
        if master.merged_into is not None:
            return True
        if last_unlisted(letter.delivery, [master]) is None:
            return False
        waiting = (one.delivery.patient for letters in self.waiting.values() for one in letters)
        return last_unlisted(letter.delivery, [master, *filter(None, waiting)]) is not None

    def _first(self, master: Master) -> Letter | None:
        """The letter that was sent first, of those whose ids are this patient's."""
        listed = [letter for letter in self._heads() if last_unlisted(letter.delivery, [master]) is None]
        return min(listed, key=_turn, default=None)

    def _heads(self) -> list[Letter]:
        return [letters[0] for letters in self.waiting.values()]

    def _remove(self, letter: Letter) -> None:
        """It is the first of those under its id."""
        sent_under = letter.delivery.sent_under
        del self.waiting[sent_under][0]
        if not self.waiting[sent_under]:
            del self.waiting[sent_under]


IDLE = HoldBackQueue()  # to compare with


def answered(question: ProbeId, probe: Delivery) -> Delivery:
    """The probe, on its way straight back to the id that sent it."""
    return probe.to(question.asker, trail=())


def _hold(letters: list[Letter], letter: Letter) -> None:
    """A letter that has been sent back is older than all that have come since its id was freed."""
    place = len(letters)
    if letter.delivery.is_returned:
        place = next((at for at, other in enumerate(letters) if not other.delivery.is_returned), place)
    letters.insert(place, letter)


def _redirected(master: Master, letter: Letter) -> Iterator[Onward]:
    if onward := redirect(master, _not_returned(letter).delivery):
        yield Onward(letter.carrying(onward))


def _not_returned(letter: Letter) -> Letter:
    """A letter that came back before its id was merged anew must not be taken to end that merge."""
    return letter.carrying(letter.delivery._replace(is_returned=False))


def _turn(letter: Letter) -> tuple[int, bool]:
    """A merge and its notice have one stamp, and the merge goes first."""
    return letter.stamp, letter.delivery.role == "notice"


def _is_awaited(first: Letter, probe: Letter) -> bool:
    return _turn(first) < (probe.stamp, True)


def _ids_to_probe(master: Master, first: Letter) -> list[str]:
    """The ids at the ends of the patient's chains of merges. Their probes pass through all the others."""
    links = {merged_id: link.into for merged_id, link in master.links.items() if link.record}
    targets = set(links.values())
    leaves = [merged_id for merged_id in links if merged_id not in targets]
    is_merge = isinstance(first.delivery.event, Merge) or first.delivery.role == "notice"
    if is_merge and any(len(list(master.path_from(leaf))) > _LONGEST_PROBED_CHAIN for leaf in leaves):
        return []
    return leaves
