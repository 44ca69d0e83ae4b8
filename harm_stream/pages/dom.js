"use strict";

const SVG_TAGS = new Set(["svg", "line", "rect", "circle", "text", "title", "polyline"]);
const byId = (id) => document.getElementById(id);

// Strings among the children become text nodes, so nothing from the data is ever parsed as markup.
function el(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter((child) => child !== null && child !== false));
  return node;
}

const fill = (id, ...children) => byId(id).replaceChildren(...el("div", {}, children).childNodes);
const whole = (value) => value.toLocaleString("en");
const fixed = (value, digits = 2) => (value === null ? "–" : value.toFixed(digits));
const share = (value) => fixed(value, value > 0 && value < 0.095 ? 3 : 2);

// A sentence in which backticks mark commands.
const withCode = (sentence) => sentence.split("`").map((part, at) => (at % 2 ? el("code", {}, part) : part));

// Like `fill`, but a child that has not changed stays where it is, and so do the reader's place and selection.
// It cannot tell listeners apart, so the children must have none.
function refill(id, ...children) {
  const parent = byId(id);
  const old = [...parent.childNodes];
  for (const child of [...el("div", {}, children).childNodes]) {
    const at = old.findIndex((one) => one.isEqualNode(child));
    if (at < 0) parent.insertBefore(child, old[0] ?? null);
    else old.splice(0, at + 1).slice(0, at).forEach((passed) => passed.remove());
  }
  old.forEach((left) => left.remove());
}

function tiles(pairs) {
  return pairs.map(([name, value]) => el("div", {}, el("dt", {}, name), el("dd", { class: value.length > 12 ? "long" : "" }, value)));
}

function table(header, rows) {
  const body = rows.map((row) => el("tr", {}, row.map((cell) => el("td", {}, cell))));
  const head = el("tr", {}, header.map((name) => el("th", { scope: "col" }, name)));
  return el("div", { class: "scroll", tabindex: 0 }, el("table", {}, el("thead", {}, head), el("tbody", {}, body)));
}
