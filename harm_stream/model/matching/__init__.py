"""Which of a snapshot's conditions a code is, when the feed spells it otherwise than the fit's data did.

A snapshot stores its `settings`. The `matcher` applies them, and gives a record as the snapshot reads it. What cannot
be matched is counted in `unmatched`.
"""
