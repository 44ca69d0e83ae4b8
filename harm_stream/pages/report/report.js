function showVerdict({ is_sound: isSound, headline, details }) {
  byId("verdict").className = isSound ? "verdict" : "verdict unsound";
  fill("verdict", el("p", {}, el("strong", {}, headline)), details.map((sentence) => el("p", {}, withCode(sentence))));
}

function showOrigins(origins) {
  fill("foreign", origins.filter((one) => one.is_foreign).map((one) => el("p", { class: "warning" }, `Warning: ${one.words}`)));
  fill("origins", origins.map((one) => el("p", {}, withCode(one.words))));
}

function leftOutWords({ patients, observed, with_encounter: counted }) {
  if (counted === patients) return null;
  const others = patients - counted;
  return [
    `The rules and groups count the ${whole(counted)} patients who have a condition in an encounter. `,
    `They leave out the ${others === 1 ? "one who has" : `${whole(others)} who have`} none, since a rule is about such encounters.`,
    observed > 0 && observed < patients && ` The files give no period of observation for ${whole(patients - observed)} of the ${whole(patients)}.`,
  ];
}

function showCohort(cohort) {
  const { patients, observed, with_encounter: counted, encounters, reports, tail, commonest } = cohort;
  fill("privacy", `Groups and rules of ${TOO_FEW} patients are hidden.`);
  const totals = [
    ["Patients", patients],
    observed > 0 && observed < patients && ["Under observation", observed],
    counted < patients && ["With an encounter", counted],
    ["Encounters", encounters], ["Reports", reports], ["Conditions", tail.length],
  ];
  fill("totals", tiles(totals.filter(Boolean).map(([name, count]) => [name, whole(count)])));
  fill("left-out", leftOutWords(cohort));
  fill("tail", tailChart(tail));
  fill("commonest", table(["Commonest conditions", "Reports", "Patients"], commonest.map(([name, ...counts]) => [name, ...counts.map(whole)])));
  fill("traits", data.traits.length > 0 && el("h3", {}, "Traits of those with an encounter"), data.traits.map(({ name, levels }) =>
    el("p", { class: "soft" }, el("strong", {}, `${name}: `), levels.map((one) => `${one.name} (${whole(one.patients)})`).join(", "))));
}

function showFindings(findings) {
  if (!findings.length) return;
  const rows = findings.map(({ finding: one, verdict }) => [
    one.name,
    verdict,
    whole(one.conditions_moved),
    `${fixed(one.spread)} (${fixed(one.spread_low)} to ${fixed(one.spread_high)})`,
  ]);
  fill("findings",
    el("h3", {}, "Which traits change the mix of conditions"),
    table(["Trait", "Verdict", "Conditions it clearly moves", "Spread (central 90%)"], rows),
    el("p", { class: "soft" }, "The spread is the standard deviation, over conditions, of a trait's log odds ratios. ",
      "This table is about which conditions are reported, among encounters that have one. It cannot show that a trait is ",
      "unimportant: a treatment that adds reports of many kinds changes the mix little. To judge one, compare its arms, with ",
      el("code", {}, "--reference TRAIT=LEVEL"), " or ", el("code", {}, "harm-stream compare"), "."));
}

function showFit(fit) {
  fill("chains",
    `Snapshot ${fit.snapshot}: ${fit.prior} prior, ${fit.chains} chains of ${whole(fit.draws)} draws. `,
    "R-hat should be under 1.05, and the chains in each trace should overlap.");
  fill("approximations", fit.approximations.map((sentence) => el("p", {}, el("strong", {}, "Approximation: "), sentence)));
  showFindings(fit.traits);
  fill("traces", fit.estimates.filter((one) => one.trace).map(traceChart));
  fill("diagnostics",
    table(["Hyperparameter", "Mean", "SD", "R-hat", "Bulk ESS", "Tail ESS"], fit.estimates.map((one) =>
      [one.name, fixed(one.mean, 3), fixed(one.sd, 3), fixed(one.r_hat, 3), fixed(one.ess_bulk, 0), fixed(one.ess_tail, 0)])));
  fill("checks", fit.checks.length > 0 && table(["Predictive check, on a sample", "Result", "Observed", "Simulated, central 90%"],
    fit.checks.map((one) => [one.name, one.mark, whole(one.observed), `${whole(Math.round(one.low))} to ${whole(Math.round(one.high))}`])));
  fill("pairing", `A rule holds in an encounter that has its right side ${fit.ordered ? "after" : "as well as"} its left.`);
}

function showEvaluation(plots) {
  byId("evaluated").hidden = byId("evaluation-link").hidden = !plots.length;
  const high = Math.max(...plots.flatMap((plot) => (plot.rows || []).map((row) => row.spreads[0][4])));
  fill("results", plots.map((plot) => el("section", {}, el("h3", {}, plot.title),
    plot.bins ? calibrationChart(plot.bins, plot.caption) : rangeChart(plot.rows, high, plot.caption, (rate) => fixed(rate, 3)))));
}

showVerdict(data.fit.verdict);
showOrigins(data.origins);
showCohort(data.cohort);
showArms(data.arms);
showFit(data.fit);
offerChoices();
showOtherRules(data.rules_left_out);
showEvaluation(data.evaluation);
showRisks(data.risks);
showJudgedOutcomes(data.outcomes);
