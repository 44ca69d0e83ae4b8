const CONDITIONS_PLOTTED = 12;

const conditionName = (condition) => condition.display || condition.code;

// A row for each condition, with a dot for each of its three AUCs.
function aucChart(conditions) {
  const bottom = 8 + 22 * conditions.length;
  const scale = linear(0.4, 1, 130, WIDTH - 15);
  const x = (auc) => scale(Math.max(auc, 0.4));
  const dot = (auc, y, kind, words) =>
    auc !== null && el("circle", { cx: x(auc), cy: y, r: 4, class: kind }, el("title", {}, `${words} ${fixed(auc, 3)}`));
  const marks = conditions.map((one, at) => {
    const y = 16 + 22 * at;
    return [
      label(122, y + 4, shortened(conditionName(one), 19), "end"),
      line(x(one.baseline_auc), y, x(one.auc), y, "reference"),
      dot(one.baseline_auc, y, "raw", "age and sex"),
      dot(one.auc_among_peers, y, "hollow", "among peers"),
      dot(one.auc, y, "mark", "risk model"),
    ];
  });
  const caption = "AUC of the commonest conditions. Blue is the risk model, hollow the same among peers, and orange the baseline.";
  return figure(bottom + 20, caption, [across([0.5, 0.6, 0.7, 0.8, 0.9, 1], x, 4, bottom), marks]);
}

function riskSection({ title, groups, conditions }) {
  const [everyone] = groups;
  const calibration = "How often conditions were recorded (up) against their risk (across). "
    + `There were ${fixed(everyone.model.observed_over_expected)} cases for each one expected.`;
  const byGroup = groups.map(({ name, patients, cases, model, baseline }) => [
    name, whole(patients), whole(cases), fixed(model.auc, 3), fixed(model.auc_among_peers, 3), fixed(baseline.auc, 3),
    fixed(model.skill, 3), fixed(model.observed_over_expected)]);
  const byCondition = conditions.map((one) =>
    [conditionName(one), whole(one.cases), fixed(one.auc, 3), fixed(one.auc_among_peers, 3), fixed(one.baseline_auc, 3)]);
  return el("section", {},
    el("h3", {}, title),
    el("div", { class: "columns" },
      calibrationChart(everyone.model.calibration, calibration),
      conditions.length > 0 && aucChart(conditions.slice(0, CONDITIONS_PLOTTED))),
    table(["Group", "Patients", "Cases", "AUC", "Among peers", "Baseline's AUC", "Skill", "Observed / expected"], byGroup),
    el("details", {}, el("summary", {}, "Every condition with enough cases"),
      table(["Condition", "Cases", "AUC", "Among peers", "Baseline's AUC"], byCondition)));
}

function showRisks(sections) {
  byId("risks-scored").hidden = byId("risks-link").hidden = !sections.length;
  fill("risk-results", sections.map(riskSection));
}
