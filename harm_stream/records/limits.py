"""What one message and one patient may hold. Each is far above anything seen in real feeds."""

MESSAGE_BYTES = 500_000
NESTING = 32
NAME_LENGTH = 256  # ids, codes, systems, trait names and values; a longer display name is cut
TRAITS = 64
TRAIT_BYTES = 16_000
DATED_TRAIT_BYTES = 64_000  # of the values that they have had through time
CONDITIONS_PER_ENCOUNTER = 500  # also the limit on standing conditions
ENCOUNTER_BYTES = 90_000  # so that a stored piece of a record fits in one Kafka message
ENCOUNTERS = 10_000  # under one id, and under all the ids that a merge joins
# Other events may fill only a part of each, so that they never crowd out a condition.
OTHER_EVENTS_PER_ENCOUNTER = 500
OTHER_EVENT_BYTES = 75_000
ENCOUNTERS_FOR_OTHER_EVENTS = 9_000
OBSERVED_PERIODS = 500  # once those that overlap or touch are joined
RECENT_EVENT_IDS = 64
