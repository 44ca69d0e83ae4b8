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
      : el("p", {}, `Every group has under ${data.min_patients} patients.`))));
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
