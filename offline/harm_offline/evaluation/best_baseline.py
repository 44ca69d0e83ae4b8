"""Whether the model beat the best baseline: the paired difference, and the verdict in words."""

from collections.abc import Mapping

from harm_offline.evaluation.metrics import mean_figure
from harm_offline.evaluation.results import Gain, PaperResults, Results
from harm_stream.arrays import FloatArray
from harm_stream.model.ranking.registry import RANKERS

_FEWEST_PATIENTS = 10  # a few patients' differences are often all equal, which gives an interval of no width


def gain_over_best(hit_rates: Mapping[str, FloatArray]) -> Gain:
    """`hit_rates` has each method's top-3 hit rate for each patient or run. The default ranker comes first."""
    model = next(iter(hit_rates))
    baselines = [method for method in hit_rates if method not in RANKERS]
    best = max(baselines, key=lambda method: hit_rates[method].mean())
    return Gain(best, mean_figure(hit_rates[model] - hit_rates[best]))


def evaluation_verdict(results: Results) -> list[str]:
    """A headline for all patients, its evidence, and any groups where the model lost. Older results give nothing."""
    if not results.groups or (gain := results.groups[0].gain) is None:
        return []
    if isinstance(results, PaperResults):
        comparisons = results.groups[0].methods
        rates = {comparison.method: comparison.hit_rate.value for comparison in comparisons}
        pairs = f"{len(comparisons[0].runs):,} runs"
        has_enough = True
    else:
        everyone = results.groups[0]
        rates = {scores.method: scores.hit_rate[3].value for scores in everyone.methods}
        pairs = f"{everyone.patients:,} patients"
        has_enough = everyone.patients >= _FEWEST_PATIENTS
    model = next(iter(rates))
    compared = (
        f'The top-3 hit rate is {rates[model]:.3f} for {model}, and {rates[gain.baseline]:.3f} for "{gain.baseline}".'
    )
    if gain.top_3.interval is None or not has_enough:
        return ["There is too little to say whether the model beats the best baseline.", compared]
    low, high = gain.top_3.interval
    paired = f"The difference is {gain.top_3.value:+.3f} (95% interval {low:+.3f} to {high:+.3f}, paired over {pairs})."
    lines = [_headline(low, high), compared, paired]
    if high >= 0 and (lost := _groups_lost(results)):
        lines.append(f"It lost to a baseline in: {'; '.join(lost)}.")
    return lines


def _groups_lost(results: Results) -> list[str]:
    if isinstance(results, PaperResults):
        gains = {group.name: group.gain for group in results.groups}
    else:
        gains = {group.name: group.gain for group in results.groups if group.patients >= _FEWEST_PATIENTS}
    return [name for name, gain in gains.items() if gain and gain.top_3.interval and gain.top_3.interval[1] < 0]


def _headline(low: float, high: float) -> str:
    if low > 0:
        return "The model beat the best baseline at ranking the next condition."
    if high < 0:
        return "The model LOST to the best baseline at ranking the next condition."
    return "There is no clear difference between the model and the best baseline at ranking the next condition."
