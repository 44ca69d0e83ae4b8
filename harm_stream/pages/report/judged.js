// The report's section on named outcomes.
const TOP_PERCENTS = [1, 5, 10];
const HIDDEN = "hidden";

const thresholdText = (threshold) => `${+(100 * threshold).toPrecision(6)}%`;
const rangeText = ([low, high], digits) => `${fixed(low, digits)} to ${fixed(high, digits)}`;

// A decision curve. The axis stops a little under zero, and so does a line that falls further.
function decisionChart({ model, baseline }) {
  const curve = (scores, field) => scores.net_benefit.map((point) => [100 * point.threshold, 1000 * point[field]]);
  const curves = [[curve(model, "treat_all"), "reference"], [curve(baseline, "value"), "other"], [curve(model, "value"), "thin"]];
  const points = curves.flatMap(([own]) => own);
  const percents = ticks(Math.max(...points.map(([percent]) => percent)));
  const benefits = ticks(Math.max(0, ...points.map(([, benefit]) => benefit)));
  const floor = -benefits.at(-1) / 8;
  const x = linear(0, percents.at(-1), 45, WIDTH - 15);
  const y = linear(floor, benefits.at(-1), 280, 10);
  const segments = (own, kind) => own.slice(1).map((end, at) => {
    const [upper, lower] = [own[at], end].sort((a, b) => b[1] - a[1]);
    if (upper[1] < floor) return null;
    const part = lower[1] < floor ? (upper[1] - floor) / (upper[1] - lower[1]) : 1;
    return line(x(upper[0]), y(upper[1]), x(upper[0] + part * (lower[0] - upper[0])), y(Math.max(lower[1], floor)), kind);
  });
  const caption = "Net benefit in 1,000 patients (up) of acting at each threshold of risk (across). "
    + "Blue is the risk model, orange the baseline, and dashed is acting on everyone. Acting on nobody gives 0.";
  return figure(300, caption, [
    percents.map((percent) => [line(x(percent), 10, x(percent), 280, "grid"), label(x(percent), 294, `${percent}%`)]),
    upward(benefits, y, 45, WIDTH - 15),
    curves.map(([own, kind]) => segments(own, kind)),
  ]);
}

function outcomeFigures(scores, threshold) {
  const found = TOP_PERCENTS.map((percent) => scores.top.find((top) => top.percent === percent));
  const benefit = scores.net_benefit.find((point) => point.threshold === threshold);
  return [
    `${fixed(scores.auc, 3)} (${rangeText(scores.auc_interval, 2)})`,
    `${fixed(scores.observed_over_expected)} (${rangeText(scores.observed_over_expected_interval, 2)})`,
    ...found.map((top) => (top ? `${fixed(100 * top.found, 0)}%` : HIDDEN)),
    benefit ? fixed(1000 * benefit.value, 1) : HIDDEN,
  ];
}

// Each cell has the model's figure above the baseline's.
function outcomeTable(groups, threshold) {
  const figures = ["AUC", "Observed / expected", ...TOP_PERCENTS.map((percent) => `Top ${percent}%`), `Net benefit at ${thresholdText(threshold)}`];
  const rows = groups.map(({ name, patients, cases, model, baseline }) => {
    const counts = [name, whole(patients), cases === null ? `under ${data.min_patients}` : whole(cases)];
    if (!model) return [...counts, el("span", { class: "soft" }, "too few to judge"), ...figures.slice(1).map(() => "")];
    const below = outcomeFigures(baseline, threshold);
    return [...counts, ...outcomeFigures(model, threshold).map((text, at) =>
      [el("div", { class: "key-model" }, text), el("div", { class: "key-raw" }, below[at])])];
  });
  return table(["Group", "Patients", "Cases", ...figures], rows);
}

function outcomeCharts(group) {
  const { calibration, net_benefit: curve } = group.model;
  const caption = "How often the outcome was recorded (up) against its risk (across). Accurate risks lie on the diagonal.";
  return el("div", { class: "columns" },
    calibration.length > 0 && calibrationChart(calibration, caption),
    curve.length > 1 && decisionChart(group));
}

function outcomeDetails({ title, threshold, groups }) {
  const [everyone, ...others] = groups;
  const judged = others.filter((group) => group.model);
  return el("section", {},
    el("h3", {}, title),
    outcomeCharts(everyone),
    outcomeTable(groups, threshold),
    judged.length > 0 && el("details", {}, el("summary", {}, "The same plots for each group"),
      judged.map((group) => [el("h4", {}, group.name), outcomeCharts(group)])));
}

function showJudgedOutcomes(sections) {
  byId("outcomes-judged").hidden = byId("outcomes-link").hidden = !sections.length;
  fill("outcome-verdicts", sections.map(({ title, verdict: [finding, ...rest] }) =>
    [el("h3", {}, title), el("p", {}, el("strong", {}, finding), " ", rest.join(" "))]));
  fill("outcome-results", sections.filter(({ groups }) => groups[0]?.model).map(outcomeDetails));
}
