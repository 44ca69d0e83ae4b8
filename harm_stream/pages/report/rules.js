// The table of rules, and its search.
const PAGE = 15;
const ARROW = /->|→/;
let listed = PAGE;

const codesOf = (conditions) => conditions.map((one) => (one.type ? `${one.type}:${one.code}` : one.code)).join(" ");
const hasWords = (text, words) => words.split(/\s+/).every((word) => text.toLowerCase().includes(word));

// Words before an arrow must be on the rule's left side, and those after it on its right. Without one, they may be on either.
function matchesSearch(rule, search) {
  const left = `${lhsName(rule)} ${codesOf(rule.lhs)}`;
  const right = `${rule.rhs.name} ${rule.rhs.code}`;
  const [before, ...after] = search.split(ARROW);
  if (!after.length) return hasWords(`${left} ${right}`, search);
  return hasWords(left, before) && hasWords(right, after.join(" "));
}

function isOfKind(rule, kind, search) {
  if (kind === "nugget") return rule.nugget;
  const asksForAlone = kind === "alone" || search.includes(ANY_ENCOUNTER);
  return asksForAlone === !rule.lhs.length;
}

function ruleRow(rule) {
  const buttons = (rule.histogram ? [0, 1] : []).map((side) =>
    el("button", { onclick: () => choose(side, rule), "aria-label": `Show ${ruleName(rule)} as ${"AB"[side]}` }, "AB"[side]));
  return [
    ruleName(rule), buttons, share(rule.mean), `${share(rule.low)} to ${share(rule.high)}`, fixed(rule.lift, 1),
    `${whole(rule.y)} / ${whole(rule.n)}`, `${whole(rule.patients_held)} / ${whole(rule.patients)}`,
  ];
}

function showRules() {
  const search = byId("search").value.toLowerCase();
  const matching = [...data.rules, ...data.rules_of_others].filter((rule) => matchesSearch(rule, search));
  const found = matching.filter((rule) => isOfKind(rule, byId("kind").value, search)).sort((a, b) => b.low - a.low);
  const header = ["Rule", "Compare", "Chance", "90% interval", "Lift", "Held / encounters", "Held / patients"];
  fill("rule-table", table(header, found.slice(0, listed).map(ruleRow)));
  const elsewhere = !found.length && matching.length > 0 && ` Another choice under “Show” has ${whole(matching.length)}.`;
  fill("matches", `${whole(found.length)} found.`, elsewhere);
  byId("about-others").hidden = !data.rules_of_others.length;
  byId("more").hidden = found.length <= listed;
}

function showOtherRules(count) {
  if (!count) return;
  const command = `harm-stream rules FILES --snapshot SNAPSHOT --any-encounter --min-patients ${data.min_patients} --format csv`;
  fill("other-rules", `This page has no room for ${whole(count)} more. To list them all, run `, el("code", {}, command), ".");
}

function showMoreRules() {
  listed += 4 * PAGE;
  showRules();
}
