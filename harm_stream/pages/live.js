let wanted = null; // the patient and the token, which is kept nowhere but here
let shown = "";
let lastCount = null;

const listed = (reports) => reports.map((report) => report.words).join("; ");

function entryItem(entry, reasons) {
  const [low, high] = entry.rule.interval;
  const estimate = `a mean of ${share(entry.rule.mean)}, with a 90% interval of ${share(low)} to ${share(high)}`;
  const tag = reasons.history && el("span", { class: "tag" }, reasons.history);
  return el("li", {},
    el("div", { class: "entry" }, el("span", {}, el("strong", {}, reasons.label), " ", tag), el("span", {}, `score ${share(entry.score)}`)),
    el("div", {}, reasons.rule),
    Boolean(reasons.raised_by) && el("div", {}, reasons.raised_by),
    el("div", { class: "soft" }, `For this patient, the rule “${reasons.rule_name}” has ${estimate}.`),
    reasons.terms.length > 0 && el("div", { class: "soft" }, `Raised by: ${reasons.terms.join("; ")}.`));
}

function riskItem(risk, words) {
  return el("li", {},
    el("div", { class: "entry" }, el("strong", {}, words.label), el("span", {}, `risk ${words.percent}`)),
    el("div", {}, words.reasons),
    riskChart(risk.curve, "Risk by days ahead. Blue is this patient, and orange is typical."));
}

function showRisks(panel, mostlyUnmatched) {
  byId("risks").hidden = !panel;
  if (!panel) return;
  fill("risk-heading", panel.heading);
  fill("risk-caution", panel.caution);
  fill("onsets-heading", mostlyUnmatched ? "With no matched report so far" : "For the first time");
  for (const [list, recurring] of [["first-onsets", false], ["recurrences", true]]) {
    const items = panel.risks.conditions.map((risk, at) => risk.recurring === recurring && riskItem(risk, panel.words[at]));
    fill(list, items.some(Boolean) ? items : el("li", { class: "soft" }, "None."));
  }
}

function showChart(chart) {
  const traits = Object.entries(chart.traits).map(([name, value]) => `${name} ${value}`).join(", ") || "No traits";
  fill("who", `Patient ${chart.prediction.patient_id}`);
  fill("unmatched", chart.unmatched_notice);
  byId("unmatched").hidden = !chart.unmatched_notice;
  byId("unmatched").className = chart.mostly_unmatched ? "warning" : "soft";
  fill("about", traits, chart.standing.length > 0 && `. Came with: ${listed(chart.standing)}`);
  if (chart.prediction.deceased) byId("about").append(". This patient has died, so nothing is predicted.");
  byId("scores").hidden = Boolean(chart.prediction.deceased);
  byId("latest").hidden = chart.encounters.length === 0;
  showRisks(chart.risks, chart.mostly_unmatched);
  for (const list of ["this_encounter", "next_encounter"]) {
    fill(list, chart.prediction[list].map((entry, at) => entryItem(entry, chart.reasons[list][at])));
  }
  fill("encounters", chart.encounters.map((one) => el("li", {},
    el("div", { class: "soft" }, [...new Set([one.time?.slice(0, 10), one.id])].filter(Boolean).join(" · ") || "Undated"),
    listed(one.conditions))));
  fill("older", chart.older_encounters ? `${whole(chart.older_encounters)} older ones are not shown.` : "");
}

const PROBLEMS = { 401: "Enter the token, and look up again.", 404: "No event has named this patient yet." };

async function refreshPatient() {
  const asked = wanted;
  if (!asked) return;
  let problem = "The worker does not answer. Trying again.";
  let text = "";
  try {
    const headers = { "Harm-Viewing": asked.viewing };
    if (asked.token) headers.Authorization = `Bearer ${asked.token}`;
    const reply = await fetch(`patients/${encodeURIComponent(asked.id)}/chart`, { headers, signal: AbortSignal.timeout(15000) });
    text = await reply.text();
    problem = reply.ok ? "" : PROBLEMS[reply.status] || text;
    if (reply.status === 401) byId("token-field").hidden = false;
  } catch {
    // The message says so, and what may now be stale is hidden.
  }
  if (asked !== wanted) return;
  if (byId("message").textContent !== problem) fill("message", problem);
  byId("chart").hidden = Boolean(problem);
  if (!problem && text !== shown) showChart(JSON.parse((shown = text)));
}

async function refreshStatus() {
  try {
    const status = await (await fetch("status", { signal: AbortSignal.timeout(15000) })).json();
    const now = performance.now();
    const rate = lastCount && Math.max(0, (1000 * (status.events - lastCount.events)) / (now - lastCount.now));
    lastCount = { events: status.events, now };
    byId("token-field").hidden = !status.needs_token;
    fill("status", tiles([
      ["Events a second", fixed(rate, 0)],
      ["Events waiting", whole(status.lag)],
      ["Live top-3 hit rate", fixed(status.hit_rate)],
      ["Snapshot", status.snapshot || "none yet"],
    ]));
  } catch {
    fill("status", tiles([["Worker", "unreachable"]]));
  }
}

function lookUp() {
  const viewing = crypto.getRandomValues(new Uint32Array(2)).join("-"); // so that its polls make one audit entry
  wanted = { id: byId("patient").value.trim(), token: byId("token").value.trim(), viewing };
  byId("chart").hidden = true;
  refreshPatient();
}

async function poll() {
  await Promise.all([refreshStatus(), refreshPatient()]);
  setTimeout(poll, 1000);
}

byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp();
});
byId("patient").value = new URLSearchParams(location.hash.slice(1)).get("patient") || "";
if (byId("patient").value) lookUp();
poll();
