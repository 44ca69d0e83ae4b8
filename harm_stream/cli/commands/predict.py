from harm_stream.cli.options import RANKING, READING, Files, FollowUp, Out, RankingOptions, ReadingOptions, SnapshotFile
from harm_stream.files import check_writable, load_snapshot, output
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
    from harm_stream.model.predictor import Predictor
    from harm_stream.model.ranking.registry import choose_ranker

    check_writable(out, (*files, snapshot))
    feed = reading.feed(files, follow_up)
    fitted = feed.choices.names.given_to(load_snapshot(snapshot))
    predictor = Predictor(fitted, **vars(ranking))
    served = choose_ranker(fitted, ranking.serving())
    if ranking.ranker not in (None, served):
        advice = " Fit with --blend to train one." if ranking.ranker == "blend" else ""
        say(f"warning: this snapshot has no {ranking.ranker}, so it ranks by {served}.{advice}")
    with output(out) as stream:
        for prediction in feed.through(predictor.feed):
            stream.write(prediction.to_json() + b"\n")
            if feed.is_live:
                stream.flush()
    say(feed.summary())
