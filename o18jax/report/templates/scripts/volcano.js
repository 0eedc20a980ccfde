// The volcano plot of one comparison. A click on a point opens its evidence, as its row in the table does.

const VOLCANO = { width: 400, height: 330, left: 42, right: 392, top: 10, bottom: 286, mostNamed: 10, mostOthers: 3000 };

function drawVolcano(parent, tests, comparison) {
  const { width, height, left, right, top, bottom } = VOLCANO;
  const strength = (test) => -Math.log10(Math.max(test.p, 1e-300));
  const reach = tests.reduce((most, test) => Math.max(most, 1.15 * Math.abs(test.log2_ratio)), 1.1);
  const tallest = tests.reduce((most, test) => Math.max(most, 1.08 * strength(test)), 2);
  const across = (log2) => left + ((right - left) * (log2 + reach)) / (2 * reach);
  const up = (value) => bottom - ((bottom - top) * value) / tallest;

  const svg = shape(parent, "svg", { viewBox: `0 0 ${width} ${height}`, class: "volcano", role: "img", "aria-label": `Volcano plot of ${comparison}` });
  for (const power of wholeTicks(-reach, reach, 7)) {
    shape(svg, "line", { x1: across(power), x2: across(power), y1: top, y2: bottom, class: power ? "rule" : "axis" });
    shape(svg, "text", { x: across(power), y: bottom + 16 }, asPowerOfTwo(power));
  }
  for (const value of wholeTicks(0, tallest, 6)) shape(svg, "text", { x: left - 6, y: up(value) + 4, class: "end" }, value);
  shape(svg, "line", { x1: left, x2: right, y1: bottom, y2: bottom, class: "axis" });
  shape(svg, "text", { x: (left + right) / 2, y: height - 6 }, setup.change);
  shape(svg, "text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)` }, "\u2212log10 p");

  const findings = tests.filter((test) => test.q < setup.findingQ);
  const step = Math.ceil((tests.length - findings.length) / VOLCANO.mostOthers);
  const others = tests.slice(findings.length).filter((_, place) => place % step === 0);
  const at = (test) => ({ x: across(test.log2_ratio), y: up(strength(test)) });
  for (const test of [...others, ...findings.toReversed()]) {
    const found = test.q < setup.findingQ;
    const classes = `${found ? "finding" : "other"}${test.bound ? " bound" : ""}`;
    const point = shape(svg, "circle", { cx: at(test).x, cy: at(test).y, r: tests.length < 500 ? 4 : 2.5, class: classes });
    shape(point, "title", {}, `${test.label}: ${asChange(test)}, q = ${asQ(test.q)}`);
    point.addEventListener("click", () => openEntry(test.entry));
  }
  nameFindings(svg, findings.slice(0, VOLCANO.mostNamed), at);
}

// Puts each name in the first free place beside its point. A name without one is left out.
function nameFindings(svg, findings, at) {
  const taken = [];
  for (const test of findings) {
    const [{ x, y }, width] = [at(test), 7.2 * test.label.length];
    const places = [0, -11, 11].flatMap((rise) => [x + 7, x - 7 - width].map((start) => ({ start, stop: start + width, y: y + rise })));
    const isFree = (box) => taken.every((other) => box.stop < other.start || other.stop < box.start || Math.abs(box.y - other.y) >= 11);
    const place = places.find((box) => box.start > VOLCANO.left && box.stop < VOLCANO.width && isFree(box));
    if (!place) continue;
    taken.push(place);
    const before = place.start < x;
    shape(svg, "text", { x: before ? place.stop : place.start, y: place.y + 4, class: `label ${before ? "end" : "start"}` }, test.label);
  }
}
