// What the report was given, and the words that all its sections use.
const data = JSON.parse(byId("data").textContent);

const ANY_ENCOUNTER = "any encounter";
const TOO_FEW = `under ${data.min_patients}`;

const lhsName = (rule) => rule.lhs.map((one) => (one.type ? `${one.type}: ${one.name}` : one.name)).join(" + ") || ANY_ENCOUNTER;
const ruleName = (rule) => `${lhsName(rule)} → ${rule.rhs.name}`;
