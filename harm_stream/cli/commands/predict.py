import warnings

from harm_stream.cli.options import RANKING, READING, Files, FollowUp, Out, RankingOptions, ReadingOptions, SnapshotFile
from harm_stream.errors import HarmWarning
from harm_stream.files import load_snapshot, output
from harm_stream.reporters import TerminalReporter
from harm_stream.terminal import say


def predict(
    *files: Files,
    snapshot: SnapshotFile,
    out: Out = None,
    follow_up: FollowUp = True,
    ranking: RankingOptions = RANKING,
    reading: ReadingOptions = READING,
) -> None:
    """Answer each event with one JSON line, in order, using no later event.

    Example: `harm-stream predict trial.jsonl --snapshot trial.harm --top 5`
    """
    from harm_stream.feeds.naming.adapting import adapted
    from harm_stream.model.matching.unmatched import Unmatched
    from harm_stream.model.predictor import Predictor
    from harm_stream.model.ranking.registry import choose_ranker

    feed = reading.feed(files, follow_up, keeps_codes=True)
    feed.files.check_output(out, snapshot)
    fitted = adapted(load_snapshot(snapshot), feed.choices)
    predictor = Predictor(fitted, **vars(ranking))
    served = choose_ranker(fitted, ranking.serving())
    if ranking.ranker not in (None, served):
        advice = " Fit with --blend to train one." if ranking.ranker == "blend" else ""
        say(f"warning: this snapshot has no {ranking.ranker}, so it ranks by {served}.{advice}")
    quietly = warnings.catch_warnings(action="ignore", category=HarmWarning)  # unknown codes are told at the end
    with output(out) as stream, quietly:
        for prediction in feed.through(predictor.feed):
            stream.write(prediction.to_json() + b"\n")
            if feed.is_live:
                stream.flush()
    say(feed.summary())
    Unmatched(fitted, feed.codes, feed.others).tell(TerminalReporter())
