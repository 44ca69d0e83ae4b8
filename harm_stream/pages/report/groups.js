// Two rules side by side, by the groups of one trait or two.

function chosenTraits() {
  const picked = ["first-trait", "second-trait"].map((id) => byId(id).value).filter(Boolean);
  return [...new Set(picked.map(Number))];
}

// The rule's groups that are large enough to show, each with its levels in the order in which the traits were chosen.
function groupsOf(rule) {
  const traits = chosenTraits();
  const sorted = traits.toSorted((a, b) => a - b);
  return (rule.groups[sorted.join()] || []).map((group) =>
    ({ ...group, levels: traits.map((trait) => group.levels[sorted.indexOf(trait)]) }));
}

function groupName(levels) {
  const traits = chosenTraits().map((trait) => data.traits[trait]);
  return levels.map((level, at) => `${traits[at].name} ${traits[at].levels[level].name}`).join(", ") || "everyone";
}

// The rows of each rule's chart. A group that either rule can show has a row in both, so that they line up.
function groupRows(rules) {
  const groups = rules.map((rule) => new Map(groupsOf(rule).map((group) => [group.levels.join(), group])));
  const either = [...new Map(groups.flatMap((own) => [...own])).values()].map((group) => group.levels);
  either.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
  return groups.map((own) => either.map((levels) => {
    const group = own.get(levels.join());
    const patients = group ? whole(group.patients) : TOO_FEW;
    return { name: `${groupName(levels)} (${patients})`, spreads: group ? [group.model, group.raw] : [] };
  }));
}

function groupTable(rows) {
  const figures = ([mean, lowest, low, high, highest]) =>
    [share(mean), `${share(low)} to ${share(high)}`, `${share(lowest)} to ${share(highest)}`];
  const header = ["Group", "Mean", "Middle 50%", "Middle 90%", "Raw mean", "Raw, 50%", "Raw, 90%"];
  const shown = rows.filter((row) => row.spreads.length);
  return el("details", {}, el("summary", {}, "These figures as a table"),
    table(header, shown.map(({ name, spreads }) => [name, ...spreads.flatMap(figures)])));
}

function groupChart(rows, high) {
  if (!rows.some((row) => row.spreads.length)) return el("p", {}, `Every group has ${TOO_FEW} patients.`);
  const caption = "Groups, with their patients in brackets. The figures are the mean and the middle 90%. "
    + `Groups of ${TOO_FEW} are hidden.`;
  return [rangeChart(rows, high, caption), groupTable(rows)];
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
  const rough = comparison.approximate ? ` The interval is approximate, and errs wide, for ${comparison.approximate.join(", ")}.` : "";
  return forestChart(rows, reach, `By ${name}${against}: the odds ratio and its 90% interval.${rough}`);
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
      `the other traits. Every rule that ends in ${rule.rhs.name} shares them. An interval that holds 1 shows no clear difference. `,
      data.arms.length > 0 && ["They dilute a treatment that adds reports, so judge one by ", el("a", { href: "#arms" }, "its arms"), "."]),
  ];
}

// A panel has five parts, each of which the style sheet puts level with that of the other panel.
function showPanels() {
  const rows = groupRows(chosen);
  const spreads = rows.flat().map((row) => row.spreads).filter((both) => both.length);
  const fitted = Math.max(0, ...spreads.flatMap(([model, raw]) => [model[4], raw[0]]));
  const high = byId("axis").value === "all" ? 1 : fitted;
  const top = Math.max(...chosen.map((rule) => rule.histogram.top));
  fill("panels", chosen.map((rule, side) => el("section", {},
    el("h3", {}, `${"AB"[side]}: ${ruleName(rule)}`),
    el("p", { class: "soft" }, `It held in ${whole(rule.y)} of ${whole(rule.n)} encounters, and for ${whole(rule.patients_held)} of ${whole(rule.patients)} patients.`),
    histogram(rule.histogram, top, data.min_patients),
    el("div", { class: "groups" }, groupChart(rows[side], high)),
    el("div", {}, chosenTraits().length > 0 && [el("h4", {}, `Odds ratios for ${rule.rhs.name}`), differences(rule, ratioReach(chosen))]))));
  if (!chosen.length) fill("panels", el("p", {}, "No rule held for enough patients to be shown."));
}
