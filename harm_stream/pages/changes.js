// Saying why an open chart has changed, where the cause is more than a new report.

const unreadChanges = new Map(); // the latest words from each function of CHANGES

const idsOf = (chart) => [chart.prediction.patient_id, ...chart.aliases];

function mergeWords(before, after) {
  const earlier = before.prediction.patient_id;
  const added = after.aliases.filter((id) => !before.aliases.includes(id));
  const merged = added.includes(earlier) ? [earlier] : added; // the survivor's other aliases are not news
  return sentencesFor(merged, (id) => `${id} was merged into ${after.prediction.patient_id}.`);
}

function unmergeWords(before, after, askedId) {
  const earlier = before.prediction.patient_id;
  const parted = idsOf(before).filter((id) => !idsOf(after).includes(id));
  if (parted.length === 0) return "";
  const unmerged = parted.includes(earlier) ? [askedId] : parted;
  const unmerges = sentencesFor(unmerged, (id) => `${id} was unmerged from ${earlier}.`);
  return `${unmerges} This chart no longer holds the other patient's rows.`;
}

function identityChange(before, after, askedId) {
  return `${unmergeWords(before, after, askedId)} ${mergeWords(before, after)}`.trim();
}

function deathChange(before, after) {
  if (after.died === before.died) return "";
  if (after.died) return deathWords(after);
  const cause = unmergeWords(before, after) ? "is not on this chart any more" : "was taken back";
  return `The death ${cause}, so predictions are shown again.`;
}

function horizonWords(before, after) {
  const [daysBefore, days] = [before, after].map((chart) => chart.risks?.risks.days ?? 0);
  if (days === daysBefore || before.died || after.died) return "";
  const horizon = days > 0 && `It gives risks for ${whole(days)} days.`;
  return [horizon, days < daysBefore && after.risk_notice].filter(Boolean).join(" ");
}

function snapshotChange(before, after) {
  const { snapshot } = after.prediction;
  const horizon = horizonWords(before, after);
  if (snapshot === before.prediction.snapshot) return horizon && `The worker's settings have changed. ${horizon}`;
  return `The worker now predicts from snapshot ${snapshot}. ${horizon}`.trim();
}

const CHANGES = [identityChange, deathChange, snapshotChange];

function showUnreadChanges() {
  refill("changes", [...unreadChanges.values()].map((words) => el("p", {}, words)));
  byId("dismiss").hidden = unreadChanges.size === 0;
}

function showChanges(before, after, askedId) {
  for (const change of CHANGES) {
    const words = change(before, after, askedId);
    if (words) unreadChanges.set(change, words);
  }
  showUnreadChanges();
}

function dismissChanges() {
  unreadChanges.clear();
  showUnreadChanges();
}
