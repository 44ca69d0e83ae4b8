const data = JSON.parse(byId("data").textContent);

const TOO_FEW = `under ${data.min_patients}`;
const DAY_MS = 86_400_000;

// Days are counted from the first that was watched.
const dateOf = (day) => new Date(Date.parse(data.first_day) + day * DAY_MS).toISOString().slice(0, 10);
const observedText = (count) => (count === null ? TOO_FEW : whole(count));
const expectedText = (count) => (count < 100 ? fixed(count, 1) : whole(Math.round(count)));
const ratioOf = ({ observed, expected }) => fixed(observed === null || !expected ? null : observed / expected);
const countCells = (counts) => [observedText(counts.observed), expectedText(counts.expected), ratioOf(counts)];
const COUNT_HEADS = ["Observed", "Expected", "Ratio"];

function alarmMark({ kind, day }, row, x, bottom) {
  const at = x(Math.min(Math.max(day, 0), data.days));
  const top = 2 + 13 * row;
  const isLate = at > WIDTH / 2;
  return [line(at, top, at, bottom, "onset"), label(at + (isLate ? -4 : 4), top + 9, `${kind} since ${dateOf(day)}`, isLate ? "end" : "start")];
}

// A period's count is null where it is too small to show. It is then a grey bar over all that it could be.
function seriesChart({ name, periods, total, onsets }) {
  const weekly = (count, period) => (7 * count) / period.days;
  const highest = (period) => weekly(Math.max(period.observed ?? data.min_patients - 1, period.expected), period);
  const ys = ticks(Math.max(...periods.map(highest)));
  const top = 10 + 13 * onsets.length;
  const bottom = top + 120;
  const x = linear(0, data.days, 45, WIDTH - 15);
  const y = linear(0, ys.at(-1), bottom, top);
  const late = x(Math.max(data.days - data.late_days, 0));
  const radius = periods.length > 30 ? 2 : 3;
  const observed = periods.map((period) => {
    const middle = x(period.first + period.days / 2);
    if (period.observed !== null) return el("circle", { cx: middle, cy: y(weekly(period.observed, period)), r: radius, class: "raw" });
    return line(middle, y(weekly(1, period)), middle, y(weekly(data.min_patients - 1, period)), "hidden-count");
  });
  const expected = periods.flatMap((period) =>
    [period.first, period.first + period.days].map((day) => [x(day), y(weekly(period.expected, period))]));
  const [observedInAll, expectedInAll, ratio] = countCells(total);
  const caption = `Observed ${observedInAll}, expected ${expectedInAll}${ratio === fixed(null) ? "" : `, ratio ${ratio}`}.`;
  const chart = figure(bottom + 20, caption, [
    el("rect", { x: late, y: top, width: x(data.days) - late, height: bottom - top, class: "late" }),
    upward(ys, y, 45, WIDTH - 15),
    el("text", { transform: `translate(8 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, "a week"),
    label(45, bottom + 15, dateOf(0), "start"),
    label(WIDTH - 15, bottom + 15, dateOf(data.days - 1), "end"),
    onsets.map((onset, row) => alarmMark(onset, row, x, bottom)),
    path(expected, "thin expected"),
    observed,
  ]);
  const began = onsets.map(({ kind, day }) => ` Alarm: ${kind} since ${dateOf(day)}.`).join("");
  chart.firstChild.setAttribute("aria-label", `${name}: ${caption}${began}`);
  return chart;
}

function seriesPanel(series) {
  const rows = series.periods.map((period) => [dateOf(period.first), whole(period.days), ...countCells(period)]);
  return el("section", { class: "series" },
    el("h3", {}, series.name, series.onsets.map(({ kind }) => [" ", el("span", { class: "tag" }, kind)])),
    seriesChart(series),
    el("details", {}, el("summary", { "aria-label": `The figures for ${series.name}` }, "The figures"), table(["From", "Days", ...COUNT_HEADS], rows)));
}

function section({ title, plotted, listed }) {
  const rows = listed.map(({ name, total }) => [name, ...countCells(total)]);
  return [
    el("h2", {}, title),
    el("div", { class: "columns panels" }, plotted.map(seriesPanel)),
    rows.length > 0 && el("details", { class: "series others" }, el("summary", {}, `The other ${whole(rows.length)}, in all`), table(["Name", ...COUNT_HEADS], rows)),
  ];
}

function alarmEntry({ sentence, advice, stands }) {
  return el("li", { class: stands ? "caution" : "caution over" }, el("p", {}, el("strong", {}, sentence)), el("p", {}, withCode(advice)));
}

byId("verdict").className = data.alarms.length ? "verdict unsound" : "verdict";
fill("verdict", el("p", {}, el("strong", {}, data.headline)));
fill("alarms", data.alarms.map(alarmEntry));
fill("warnings", data.warnings.map((warning) => el("p", { class: "warning" }, "Warning: ", withCode(warning), ".")));
fill("legend",
  data.alarms.length > 0 && "A dashed line marks the day that an alarm began. ",
  data.late_days > 0 && "The shaded days may still lack reports. ",
  data.min_patients > 1 && `A count of ${TOO_FEW} is hidden, unless it is zero, and a grey bar spans what it could be.`);
fill("sections", data.sections.map(section));
fill("method", data.method);
