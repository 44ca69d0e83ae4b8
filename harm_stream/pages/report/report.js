function showCohort({ patients, encounters, reports, tail, commonest }) {
  fill("privacy", `Groups and rules of under ${data.min_patients} patients are hidden.`);
  fill("totals", tiles([["Patients", patients], ["Encounters", encounters], ["Reports", reports], ["Conditions", tail.length]]
    .map(([name, count]) => [name, whole(count)])));
  fill("tail", tailChart(tail));
  fill("commonest", table(["Commonest conditions", "Reports", "Patients"], commonest.map(([name, ...counts]) => [name, ...counts.map(whole)])));
  fill("traits", data.traits.map(({ name, levels }) =>
    el("p", { class: "soft" }, el("strong", {}, `${name}: `), levels.map((one) => `${one.name} (${whole(one.patients)})`).join(", "))));
}

function showFindings(findings) {
  if (!findings.length) return;
  const rows = findings.map((one) => [
    one.name,
    one.matters ? "matters" : "no clear effect",
    whole(one.conditions_moved),
    `${fixed(one.spread)} (${fixed(one.spread_low)} to ${fixed(one.spread_high)})`,
  ]);
  fill("findings",
    el("h3", {}, "Which traits matter"),
    table(["Trait", "Verdict", "Conditions it clearly moves", "Spread (central 90%)"], rows),
    el("p", { class: "soft" }, "The spread is the standard deviation, over conditions, of a trait's log odds ratios. ",
      "A trait matters if it clearly moves some condition, or if its spread is clearly large."));
}

function showFit(fit) {
  fill("verdict", el("strong", {}, fit.converged ? "The chains converged. " : "The chains did not converge, so do not rely on these figures. "),
    `Snapshot ${fit.snapshot}: ${fit.prior} prior, ${fit.chains} chains of ${whole(fit.draws)} draws. `,
    "R-hat should be under 1.05, and the chains in each trace should overlap.");
  fill("approximations", fit.approximations.map((sentence) => el("p", {}, el("strong", {}, "Approximation: "), sentence)));
  showFindings(fit.traits);
  fill("traces", fit.estimates.filter((one) => one.trace).map(traceChart));
  fill("diagnostics",
    table(["Hyperparameter", "Mean", "SD", "R-hat", "Bulk ESS", "Tail ESS"], fit.estimates.map((one) =>
      [one.name, fixed(one.mean, 3), fixed(one.sd, 3), fixed(one.r_hat, 3), fixed(one.ess_bulk, 0), fixed(one.ess_tail, 0)])),
    table(["Predictive check, on a sample", "Observed", "Simulated, central 90%"], fit.checks.map((one) =>
      [one.name, whole(one.observed), `${fixed(one.low, 0)} to ${fixed(one.high, 0)}`])));
  fill("pairing", `A rule holds in an encounter that has its right side ${fit.ordered ? "after" : "as well as"} its left.`);
}

function showEvaluation(plots) {
  byId("evaluated").hidden = byId("evaluation-link").hidden = !plots.length;
  const high = Math.max(...plots.flatMap((plot) => (plot.rows || []).map((row) => row.spreads[0][4])));
  fill("results", plots.map((plot) => el("section", {}, el("h3", {}, plot.title),
    plot.bins ? calibrationChart(plot.bins, plot.caption) : rangeChart(plot.rows, high, plot.caption, (rate) => fixed(rate, 3)))));
}

showCohort(data.cohort);
showFit(data.fit);
offerChoices();
showEvaluation(data.evaluation);
showRisks(data.risks);
showJudgedOutcomes(data.outcomes);
