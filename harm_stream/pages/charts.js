const WIDTH = 380;

const linear = (low, high, from, to) => (value) => from + ((value - low) / (high - low || 1)) * (to - from);
const line = (x1, y1, x2, y2, kind) => el("line", { x1, y1, x2, y2, class: kind });
const label = (x, y, text, anchor = "middle") => el("text", { x, y, "text-anchor": anchor }, text);
const path = (points, kind) => el("polyline", { points: points.map((p) => p.map((v) => v.toFixed(1))).join(" "), class: kind });
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const ratioText = (value) => (value < 0.1 ? value.toPrecision(2) : fixed(value));

function figure(height, caption, marks, width = WIDTH) {
  const picture = el("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": caption }, marks);
  return el("figure", {}, picture, el("figcaption", {}, caption));
}

// Round values from 0 to at least `high`.
function ticks(high) {
  const unit = 10 ** Math.floor(Math.log10((high || 1) / 5));
  const step = [1, 2, 5, 10].find((times) => times * unit * 5 >= (high || 1)) * unit;
  return Array.from({ length: Math.ceil((high || 1) / step - 1e-9) + 1 }, (_, at) => +(at * step).toPrecision(3));
}

const across = (values, x, top, bottom) => values.map((v) => [line(x(v), top, x(v), bottom, "grid"), label(x(v), bottom + 14, whole(v))]);
const upward = (values, y, left, right) => values.map((v) => [line(left, y(v), right, y(v), "grid"), label(left - 5, y(v) + 4, whole(v), "end")]);

function tailChart(counts) {
  const powers = (high) => Array.from({ length: Math.floor(Math.log10(high)) + 1 }, (_, at) => 10 ** at);
  const x = linear(0, counts.length, 45, WIDTH - 15);
  const height = linear(0, Math.log10(Math.max(10, counts[0])), 190, 10);
  const y = (count) => height(Math.log10(count));
  const rare = counts.filter((count) => count < 10).length;
  return figure(210, `Reports of each condition, by its rank. ${whole(rare)} of ${whole(counts.length)} have under ten.`, [
    upward(powers(Math.max(10, counts[0])), y, 45, WIDTH - 15),
    across(ticks(counts.length).filter((v) => v <= counts.length), x, 10, 190),
    path(counts.flatMap((count, at) => [[x(at), y(count)], [x(at + 1), y(count)]]), "thin"),
  ]);
}

function traceChart(estimate) {
  const values = estimate.trace.flat();
  const y = linear(Math.min(...values), Math.max(...values), 48, 2);
  const chains = estimate.trace.map((chain, number) =>
    path(chain.map((value, at) => [(160 * at) / chain.length, y(value)]), number % 2 ? "other" : "thin"));
  return figure(50, `${estimate.name}, R-hat ${fixed(estimate.r_hat, 3)}`, chains, 160);
}

// A bin is null where it holds too few patients to show.
function histogram({ top, counts }, high, least) {
  const [xs, ys] = [ticks(high), ticks(Math.max(least, ...counts))];
  const [x, y] = [linear(0, xs.at(-1), 45, WIDTH - 15), linear(0, ys.at(-1), 120, 8)];
  const bars = counts.map((count, at) => {
    const [left, up] = [x((top * at) / counts.length), y(count ?? least / 2)];
    const size = { width: Math.max(0.5, x((top * (at + 1)) / counts.length) - left - 1), height: 120 - up };
    const words = count === null ? `under ${least} patients` : `${count} patients`;
    return el("rect", { x: left, y: up, ...size, class: count === null ? "faint" : "mark" }, el("title", {}, words));
  });
  return figure(140, `Patients by posterior mean. Grey bars hold under ${least}.`, [
    upward(ys.filter(Number.isInteger), y, 45, WIDTH - 15), xs.map((v) => label(x(v), 134, String(v))), bars]);
}

// Each row has a name and one or two spreads: [dot, outer low, inner low, inner high, outer high].
function rangeChart(rows, high, caption) {
  const [xs, bottom] = [ticks(high), 4 + 38 * rows.length];
  const scale = linear(0, xs.at(-1), 12, WIDTH - 15);
  const x = (value) => scale(Math.min(value, xs.at(-1) * 1.02));
  const marks = rows.map(({ name, spreads }, at) => [
    label(12, 16 + 38 * at, shortened(name, 58), "start"),
    spreads.map(([dot, lowest, low, upper, highest], raw) => {
      const y = 25 + 38 * at + 9 * raw;
      const words = `${raw ? "raw " : ""}${share(dot)}; ${share(low)} to ${share(upper)}; ${share(lowest)} to ${share(highest)}`;
      return [
        line(x(lowest), y, x(highest), y, raw ? "other" : "thin"),
        line(x(low), y, x(upper), y, raw ? "other thick" : "thick"),
        el("circle", { cx: x(dot), cy: y, r: raw ? 3 : 4, class: raw ? "raw" : "mark" }, el("title", {}, words)),
      ];
    }),
  ]);
  return figure(bottom + 20, caption, [across(xs, x, 4, bottom), marks]);
}

// A round factor of at least `reach`, and a smaller one to mark between it and 1.
function ratioTicks(reach) {
  const choices = [[1.1, 1.25], [1.25, 1.5], [1.5, 2], [2, 4], [3, 10], [5, 25], [10, 100]];
  return choices.find(([, outer]) => outer >= reach) ?? choices.at(-1);
}

// A forest plot. Each row has a name and a ratio: [estimate, low, high]. The axis is logarithmic, with 1 in the middle.
function forestChart(rows, reach, caption) {
  const [inner, outer] = ratioTicks(reach);
  const bottom = 4 + 30 * rows.length;
  const scale = linear(-Math.log(outer), Math.log(outer), 12, WIDTH - 15);
  const x = (value) => scale(Math.log(Math.min(Math.max(value, 1 / outer), outer)));
  const axis = [1 / outer, 1 / inner, 1, inner, outer].map((value) => [
    line(x(value), 4, x(value), bottom, value === 1 ? "reference" : "grid"),
    label(x(value), bottom + 14, String(Number(ratioText(value)))),
  ]);
  const marks = rows.map(({ name, ratio: [estimate, low, high] }, at) => {
    const top = 16 + 30 * at;
    return [
      label(12, top, shortened(name, 36), "start"),
      label(WIDTH - 15, top, `${ratioText(estimate)} (${ratioText(low)} to ${ratioText(high)})`, "end"),
      line(x(low), top + 9, x(high), top + 9, "thin"),
      el("circle", { cx: x(estimate), cy: top + 9, r: 4, class: "mark" }),
    ];
  });
  return figure(bottom + 20, caption, [axis, marks]);
}

function calibrationChart(bins, caption) {
  const values = ticks(Math.max(...bins.flatMap((bin) => [bin.score, bin.observed])));
  const [x, y] = [linear(0, values.at(-1), 45, WIDTH - 15), linear(0, values.at(-1), 280, 10)];
  const dots = bins.map((bin) => el("circle", { cx: x(bin.score), cy: y(bin.observed), r: 4, class: "mark" },
    el("title", {}, `scored ${share(bin.score)}, came true ${share(bin.observed)}`)));
  return figure(300, caption, [
    across(values, x, 10, 280), upward(values, y, 45, WIDTH - 15), line(45, 280, WIDTH - 15, 10, "other"), dots]);
}

// Each point is [days ahead, risk, typical risk].
function riskChart(curve, caption) {
  const points = [[0, 0, 0], ...curve];
  const [days, ...risks] = points.at(-1);
  const percents = ticks(100 * Math.max(...risks));
  const x = linear(0, days, 45, WIDTH - 15);
  const y = linear(0, percents.at(-1), 100, 8);
  return figure(120, caption, [
    across(ticks(days).filter((day) => day <= days && Number.isInteger(day)), x, 8, 100),
    percents.map((value) => [line(45, y(value), WIDTH - 15, y(value), "grid"), label(40, y(value) + 4, `${value}%`, "end")]),
    path(points.map(([day, , typical]) => [x(day), y(100 * typical)]), "other"),
    path(points.map(([day, risk]) => [x(day), y(100 * risk)]), "thin"),
  ]);
}
