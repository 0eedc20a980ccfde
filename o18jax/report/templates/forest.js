"use strict";
// A forest plot: one line for each entry {label, ratio, low, high, status}. An open end is an arrow.
const FOREST = { width: 840, left: 300, right: 640, line: 20, most: 200, letters: 36 };

function forestScale(entries, isShare) {
  const known = entries.flatMap(({ ratio, low, high }) => [ratio, low, high]).filter((value) => value !== null);
  const across = (share) => FOREST.left + (FOREST.right - FOREST.left) * Math.min(Math.max(share, 0), 1);
  if (isShare) {
    const top = [0.04, 0.1, 0.2, 0.4, 1].find((end) => known.every((value) => value <= end));
    return { at: (value) => across(value / top), ticks: [0, top / 2, top].map((value) => [value, `${100 * value}%`]) };
  }
  const logs = known.map((value) => Math.min(Math.max(Math.log2(value), -10), 10));
  const start = Math.floor(logs.reduce((a, b) => Math.min(a, b), 0) - 0.7);
  const stop = Math.ceil(logs.reduce((a, b) => Math.max(a, b), 0) + 0.7);
  const step = Math.ceil((stop - start) / 7);
  const powers = Array.from({ length: stop - start + 1 }, (_, index) => start + index).filter((power) => power % step === 0);
  return {
    at: (value) => across((Math.log2(value) - start) / (stop - start)),
    ticks: powers.map((power) => [2 ** power, power < 0 ? `1/${2 ** -power}` : `${2 ** power}`]),
  };
}

function drawForest(parent, title, entries, isShare, describe) {
  add(parent, "h3", entries.length > FOREST.most ? `${title}: the first ${FOREST.most} of ${entries.length}` : title);
  const shown = entries.slice(0, FOREST.most);
  const { at, ticks } = forestScale(shown, isShare);
  const bottom = FOREST.line * shown.length + 4;
  const holder = add(parent, "div", "", "scroll");
  const svg = shape(holder, "svg", { viewBox: `0 0 ${FOREST.width} ${bottom + 22}`, class: "forest", role: "img", "aria-label": title });
  for (const [value, text] of ticks) {
    shape(svg, "line", { x1: at(value), x2: at(value), y1: 0, y2: bottom, class: value === 1 ? "axis" : "rule" });
    shape(svg, "text", { x: at(value), y: bottom + 14 }, text);
  }
  shown.forEach((entry, place) => {
    const y = FOREST.line * (place + 0.6);
    const line = shape(svg, "g", { class: `entry ${entry.status}${entry.chosen ? " chosen" : ""}` });
    const label = entry.label.length > FOREST.letters ? `${entry.label.slice(0, FOREST.letters - 1)}\u2026` : entry.label;
    shape(shape(line, "text", { x: FOREST.left - 10, y: y + 4, class: "name" }, label), "title", {}, entry.label);
    shape(line, "text", { x: FOREST.right + 12, y: y + 4, class: "value" }, describe(entry));
    if (entry.low === null && entry.high === null) return;
    const [x1, x2] = [entry.low === null ? FOREST.left : at(entry.low), entry.high === null ? FOREST.right : at(entry.high)];
    shape(line, "line", { x1, x2, y1: y, y2: y });
    if (entry.low === null) shape(line, "path", { d: `M${x1} ${y}l8 -4v8z`, class: "arrow" });
    if (entry.high === null) shape(line, "path", { d: `M${x2} ${y}l-8 -4v8z`, class: "arrow" });
    if (entry.ratio !== null && entry.low !== null && entry.high !== null) {
      shape(line, "rect", { x: at(entry.ratio) - 3, y: y - 3, width: 6, height: 6 });
    }
  });
}
