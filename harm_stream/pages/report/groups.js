const data = JSON.parse(byId("data").textContent);
const ruleName = (rule) => `${rule.lhs.map((one) => one.name).join(" + ") || "any encounter"} → ${rule.rhs.name}`;
const chosen = data.rules.slice(0, 2).map((_, at) => at);

function chosenTraits() {
  const picked = ["first-trait", "second-trait"].map((id) => byId(id).value).filter(Boolean);
  return [...new Set(picked.map(Number))];
}

function groupRows(rule) {
  const traits = chosenTraits();
  const sorted = traits.toSorted((a, b) => a - b);
  const rows = (rule.groups[sorted.join()] || []).map(({ levels, patients, model, raw }) => {
    const own = traits.map((trait) => levels[sorted.indexOf(trait)]);
    const names = own.map((level, at) => `${data.traits[traits[at]].name} ${data.traits[traits[at]].levels[level].name}`);
    return { order: own[0] * 1000 + (own[1] ?? 0), name: `${names.join(", ") || "everyone"} (${whole(patients)})`, spreads: [model, raw] };
  });
  return rows.sort((a, b) => a.order - b.order);
}

const ratiosOf = (rule, trait) => (rule.ratios_at === null ? [] : data.ratios[rule.ratios_at].by_trait[trait]);

// How far from 1 the intervals on show go, as a factor, so that all their plots can share an axis.
function ratioReach(rules) {
  const ratios = rules.flatMap((rule) => chosenTraits().flatMap((trait) => ratiosOf(rule, trait)));
  return Math.max(1, ...ratios.map(([, low, high]) => Math.max(1 / low, high)));
}

function traitRatios(rule, trait, reach) {
  const { name, comparison } = data.traits[trait];
  if (!comparison.names.length) {
    return el("p", {}, `There is no ratio by ${name}: too few patients have the levels that it would compare.`);
  }
  const rows = ratiosOf(rule, trait).map((ratio, at) => ({ name: comparison.names[at], ratio }));
  const against = comparison.reference === null ? "" : `, against ${comparison.reference}`;
  return forestChart(rows, reach, `By ${name}${against}: the odds ratio and its 90% interval.`);
}

function differences(rule, reach) {
  if (data.ratios === null) {
    return el("p", {}, "This snapshot has no intervals for group differences: it has the paper's prior, or is in format ",
      "version 1. Its gaps between groups may be exaggerated. Fit again under the pooled prior to get them.");
  }
  if (rule.ratios_at === null) {
    return el("p", {}, `There is no estimate for ${rule.rhs.name}: it is too rare to have trait effects of its own.`);
  }
  return [
    chosenTraits().map((trait) => traitRatios(rule, trait, reach)),
    el("p", { class: "soft" }, "These compare the odds of a report at any one encounter, in the whole fitted cohort, adjusted for ",
      `the other traits. Every rule that ends in ${rule.rhs.name} shares them. An interval that holds 1 shows no clear difference.`),
  ];
}

function showPanels() {
  const rules = chosen.map((at) => data.rules[at]);
  const rows = rules.map(groupRows);
  const fitted = Math.max(0, ...rows.flat().flatMap((row) => [row.spreads[0][4], row.spreads[1][0]]));
  const [high, top] = [byId("axis").value === "all" ? 1 : fitted, Math.max(...rules.map((rule) => rule.histogram.top))];
  fill("panels", rules.map((rule, side) => el("section", {},
    el("h3", {}, `${"AB"[side]}: ${ruleName(rule)}`),
    el("p", { class: "soft" }, `It held in ${whole(rule.y)} of ${whole(rule.n)} encounters, and for ${whole(rule.patients_held)} of ${whole(rule.patients)} patients.`),
    histogram(rule.histogram, top, data.min_patients),
    rows[side].length
      ? rangeChart(rows[side], high, `Groups, with their patients in brackets. Those under ${data.min_patients} are hidden.`)
      : el("p", {}, `Every group has under ${data.min_patients} patients.`),
    chosenTraits().length > 0 && [el("h4", {}, `Odds ratios for ${rule.rhs.name}`), differences(rule, ratioReach(rules))])));
  if (!rules.length) fill("panels", el("p", {}, "No rule held for enough patients to be shown."));
}

function choose(side, at) {
  chosen[Math.min(side, chosen.length - 1)] = at;
  showPanels();
  byId("compare").scrollIntoView();
  byId("first-trait").focus({ preventScroll: true });
}

for (const id of ["first-trait", "second-trait"]) {
  fill(id, el("option", { value: "" }, "nothing"), data.traits.map((trait, at) => el("option", { value: at }, trait.name)));
}
if (data.traits.length) byId("first-trait").value = 0;
for (const id of ["first-trait", "second-trait", "axis"]) byId(id).addEventListener("change", showPanels);
showPanels();
