// What the reader has chosen. It is kept in the browser's history, so that Back and reload return to it.
// The controls have autocomplete="off", or the browser would put back their values without telling the charts.
const RULE_CONTROLS = ["kind", "search"];
const GROUP_CONTROLS = ["first-trait", "second-trait", "axis"];

const chosen = data.rules.slice(0, 2); // rules A and B

// Two conditions may have one name, so a rule is remembered by its codes.
const ruleKey = (rule) => JSON.stringify([rule.lhs, rule.rhs]);

function remember() {
  const controls = [...RULE_CONTROLS, ...GROUP_CONTROLS].map((id) => [id, byId(id).value]);
  history.replaceState({ controls, rules: chosen.map(ruleKey) }, "");
}

// The file may have been written again since, so a choice that it no longer offers is passed over.
function recall() {
  const { controls = [], rules = [] } = history.state ?? {};
  for (const [id, value] of controls) {
    const { options } = byId(id);
    if (!options || [...options].some((option) => option.value === value)) byId(id).value = value;
  }
  for (const side of chosen.keys()) chosen[side] = data.rules.find((rule) => ruleKey(rule) === rules[side]) ?? chosen[side];
}

function choose(side, rule) {
  chosen[Math.min(side, chosen.length - 1)] = rule;
  showPanels();
  remember();
  byId("compare").scrollIntoView();
  byId("first-trait").focus({ preventScroll: true });
}

function offerChoices() {
  for (const id of ["first-trait", "second-trait"]) {
    fill(id, el("option", { value: "" }, "nothing"), data.traits.map((trait, at) => el("option", { value: at }, trait.name)));
  }
  if (data.traits.length) byId("first-trait").value = 0;
  recall();
  for (const id of RULE_CONTROLS) {
    byId(id).addEventListener("input", () => {
      listed = PAGE;
      showRules();
    });
  }
  for (const id of GROUP_CONTROLS) byId(id).addEventListener("change", showPanels);
  byId("more").addEventListener("click", showMoreRules);
  for (const event of ["change", "hashchange"]) addEventListener(event, remember);
  showRules();
  showPanels();
}
