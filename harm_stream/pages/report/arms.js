// The comparison of arms: for each level of a trait, a forest plot of conditions against the reference level.
const ARM_ROWS = 12; // that are in sight at first, unless there are more findings

const affectedText = (cases, patients) => `${cases === null ? TOO_FEW : whole(cases)} of ${whole(patients)}`;

const findingCount = (count) => `${count ? whole(count) : "no"} ${count === 1 ? "finding" : "findings"}`;
const strip = (height, marks) => el("svg", { viewBox: `0 0 ${WIDTH} ${height}`, "aria-hidden": true }, marks);

// A finding is a filled square, and any other ratio a hollow circle.
function ratioStrip({ ratio, finding }, axis) {
  const x = axis.x(ratio[0]);
  const mark = finding
    ? el("rect", { x: x - 5, y: 9, width: 10, height: 10, class: "mark" })
    : el("circle", { cx: x, cy: 14, r: 4, class: "hollow" });
  return strip(28, [ratioGrid(axis, 0, 28), intervalBar(axis, ratio, 14), axis.holds(ratio[0]) && mark]);
}

// On a narrow screen the cells stack, each under the name in its `data-name`. The roles keep it a table to a screen reader.
function forestTable(rows, arm, section, axis) {
  const names = [arm.level, section.reference, "Shrunk ratio (90%)", "Raw ratio"];
  const heading = (content, kind = "") => el("th", { scope: "col", role: "columnheader", class: kind }, content);
  const head = el("tr", { role: "row" }, heading("Condition"), names.map((name) => heading(name)), heading(strip(16, ratioLabels(axis, 12)), "plot"));
  const body = rows.map((row) => {
    const figures = [
      affectedText(row.cases, row.patients), affectedText(row.reference_cases, row.reference_patients), intervalText(row.ratio), row.raw,
    ];
    return el("tr", { role: "row", class: row.finding ? "finding" : "" },
      el("td", { role: "cell" }, row.condition, row.finding && [" ", el("span", { class: "tag" }, "finding")]),
      figures.map((text, at) => el("td", { role: "cell", "data-name": names[at] }, text)),
      el("td", { role: "cell", class: "plot" }, ratioStrip(row, axis)));
  });
  return el("table", { role: "table", class: "forest" }, el("thead", {}, head), el("tbody", {}, body));
}

function findingWords({ rows, unnamed_findings: unnamed }) {
  const found = rows.filter((row) => row.finding);
  const named = (word, own) => own.length > 0 && ` ${word}: ${shortList(own.map((row) => row.condition))}.`;
  const count = found.length + unnamed;
  if (!count) return ["No finding. That does not show that there is no difference: see how wide the intervals are."];
  return [
    el("strong", {}, `${findingCount(count)}.`),
    named("Higher", found.filter((row) => row.ratio[0] > 1)),
    named("Lower", found.filter((row) => row.ratio[0] <= 1)),
    unnamed > 0 && ` Not named here: ${whole(unnamed)}.`,
  ];
}

function shortList(names) {
  const rest = names.length - ARM_ROWS;
  return names.slice(0, ARM_ROWS).join("; ") + (rest > 0 ? `; and ${whole(rest)} more` : "");
}

function armSection(arm, section, axis) {
  const inSight = Math.max(ARM_ROWS, arm.rows.filter((row) => row.finding).length);
  const rest = arm.rows.slice(inSight);
  return el("section", {},
    el("h4", {}, `${arm.level} against ${section.reference}`),
    el("p", {}, findingWords(arm)),
    arm.rows.length > 0 && forestTable(arm.rows.slice(0, inSight), arm, section, axis),
    rest.length > 0 && el("details", {}, el("summary", {}, `${whole(rest.length)} more, with no finding`), forestTable(rest, arm, section, axis)),
    arm.conditions_left_out > 0 && el("p", { class: "soft" },
      `${whole(arm.conditions_left_out)} rarer conditions were compared too. `, el("code", {}, "harm-stream compare"), " lists them."));
}

function traitSection(section) {
  const ratios = section.arms.flatMap((arm) => arm.rows.map((row) => row.ratio));
  const axis = ratioAxis(Math.max(1, ...ratios.map(([, low, high]) => Math.max(1 / low, high))));
  return [
    el("h3", {}, `By ${section.trait}`),
    section.notes.map((sentence) => el("p", {}, withCode(sentence))),
    section.arms.map((arm) => armSection(arm, section, axis)),
  ];
}

// The findings, for the top of the page.
function armHeadlines(sections) {
  return sections.flatMap(({ trait, reference, arms }) => arms.map((arm) => {
    const count = arm.rows.filter((row) => row.finding).length + arm.unnamed_findings;
    return el("p", {}, `By ${trait}, ${arm.level} against ${reference}: `, el("a", { href: "#arms" }, findingCount(count)), ".");
  }));
}

function showArms(sections) {
  fill("arm-headlines", armHeadlines(sections));
  fill("cause", data.cause_caution);
  byId("arms-compared").hidden = byId("arms-link").hidden = !sections.length;
  fill("small-cells", `A count of ${TOO_FEW} is hidden, and its raw ratio is then only a rough bound.`);
  fill("arm-results", sections.map(traitSection));
}
