// Text from the input only ever goes into textContent, so markup in a name stays text.
const data = JSON.parse(document.getElementById("data").textContent);
const { words } = data;
const capital = (text) => text[0].toUpperCase() + text.slice(1);
const isShare = words.value === "Oxidised";
const PAGE = 25;
const MOST_IONS = 300;
const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const [WIDTH, HEIGHT, BASE, TOP] = [420, 190, 150, 10];

const ionName = (ion) => `${ion.sequence || ion.mass + " Da"}${ion.charge ? ", charge " + ion.charge : ""}`;
const ions = data.ions.map(([run, cluster, sequence, charge, mass, protein, status, ratio, low, high, incorporation, shift, listed, peaks, xic, times]) =>
  ({ run, cluster, sequence, charge, mass, protein, status, ratio, low, high, incorporation, shift, listed, peaks, xic, times }));
const sampleOf = (ion) => (Object.hasOwn(data.samples, ion.run) ? data.samples[ion.run] : ion.run);

const rows = data.listed.map(([name, sample, ratio, low, high, members, status, contaminant]) =>
  ({ name, sample, ratio, low, high, members, status, contaminant, ions: [] }));
const byName = new Map(rows.map((row) => [JSON.stringify([row.name, row.sample]), row]));
for (const ion of ions) {
  if (ion.listed) byName.get(JSON.stringify([ion.listed, sampleOf(ion)]))?.ions.push(ion);
  else rows.push({ ...ion, name: ionName(ion), sample: sampleOf(ion), members: null, ions: [ion] });
}
for (const row of rows) {
  row.text = [row.name, row.sample, row.status, row.contaminant ? "contaminant" : "", ...row.ions.map((ion) => `${ion.sequence} ${ion.protein}`)].join(" ").toLowerCase();
}

const columns = [
  ["name", data.listed.length ? capital(words.listed) : "Ion"],
  ...(new Set(rows.map((row) => row.sample)).size > 1 ? [["sample", "Sample"]] : []),
  ["ratio", words.value, "number"],
  ["low", "95% low", "number"],
  ["high", "95% high", "number"],
  ...(data.listed.length ? [["members", `${capital(words.member)}s`, "number"]] : []),
  ["status", "Status"],
];
const view = { key: null, direction: 1, shown: PAGE };

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function shape(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function compare(first, second) {
  const [a, b] = [first[view.key], second[view.key]];
  if (a === null || b === null) return (a === null) - (b === null); // unknown values come last both ways
  return view.direction * (a < b ? -1 : a > b ? 1 : 0);
}

const percent = (share) => `${(100 * share).toFixed(1)}%`;

function cellText(row, key) {
  if (key === "status" && row.contaminant) return `${row.status}, contaminant`;
  if (!["ratio", "low", "high"].includes(key) || row[key] === null) return row[key] ?? "";
  return isShare ? percent(row[key]) : row[key] < 1000 ? row[key].toPrecision(3) : row[key];
}

function showTable() {
  const wanted = document.getElementById("search").value.toLowerCase().split(/\s+/);
  const found = rows.filter((row) => wanted.every((word) => row.text.includes(word)));
  if (view.key) found.sort(compare);
  const body = document.querySelector("#proteins tbody");
  body.replaceChildren();
  for (const row of found.slice(0, view.shown)) {
    const line = add(body, "tr");
    add(add(line, "td"), "button", row.name).title = row.name;
    for (const [key, , kind] of columns.slice(1)) add(line, "td", cellText(row, key), key === "status" ? `status ${row.status}` : kind);
    line.addEventListener("click", () => showIons(row));
  }
  document.getElementById("count").textContent = `${found.length.toLocaleString("en")} found. Click a row for its evidence.`;
  document.getElementById("more").hidden = found.length <= view.shown;
}

function describe(ion) {
  if (isShare && ion.ratio !== null) return `${ion.status}, oxidised ${percent(ion.ratio)} (${percent(ion.low)} to ${percent(ion.high)})`;
  if (ion.status === "light_only") return `light_only, heavy/light below ${ion.high}`;
  if (ion.status === "heavy_only") return `heavy_only, heavy/light above ${ion.low}`;
  return ion.ratio === null ? ion.status : `${ion.status}, heavy/light ${ion.ratio} (${ion.low ?? "0"} to ${ion.high ?? "\u221e"})`;
}

function inBrief(entry) {
  const [ratio, low, high] = ["ratio", "low", "high"].map((key) => cellText(entry, key));
  const value = low && high ? `${ratio} (${low} to ${high})` : low ? `above ${low}` : high ? `below ${high}` : "";
  return entry.status === "ok" ? value : [value, entry.status].filter(Boolean).join(", ");
}

function showSummary(row) {
  const summary = document.getElementById("summary");
  summary.replaceChildren();
  if (row.members === null) return;
  for (const [, comparison, log2, q, bound, reason] of data.tests.filter(([name]) => name === row.name)) {
    const size = `${{ lower: "above ", upper: "below " }[bound] ?? ""}${Number((2 ** log2).toPrecision(3))}`;
    add(summary, "p", `${comparison}: ${q === null ? `not tested (${reason})` : `${size}, q = ${q}`}`);
  }
  const samples = rows.filter((other) => other.name === row.name && other.members !== null).map((other) => {
    const held = Object.hasOwn(data.conditions, other.sample) ? ` (${data.conditions[other.sample]})` : "";
    return { ...other, label: other.sample + held, chosen: other === row };
  });
  if (samples.length > 1) drawForest(summary, "Samples", samples, isShare, inBrief);
  const peptides = data.peptides.filter(([name, sample]) => name === row.name && sample === row.sample)
    .map(([, , sequence, ratio, low, high, status]) => ({ label: sequence || "without a sequence", ratio, low, high, status }));
  const title = samples.length > 1 ? `Peptides of ${row.sample}, before normalisation` : "Peptides";
  const whole = Object.keys(data.conditions).length ? [] : [{ ...row, label: "All together", chosen: true }];
  if (peptides.length) drawForest(summary, title, [...whole, ...peptides], isShare, inBrief);
  else if (!isShare) add(summary, "p", "Its peptides did not fit in this file. They are in peptides.tsv.");
}

function showIons(row) {
  const dialog = document.getElementById("evidence");
  const list = document.getElementById("ions");
  dialog.querySelector("h2").textContent = row.name;
  list.replaceChildren();
  showSummary(row);
  if (!row.ions.length) add(list, "p", "Its ions did not fit in this file. Draw one with: o18jax report DIR --ion CLUSTER --run RUN");
  row.ions.slice(0, MOST_IONS).forEach((ion, place) => {
    const details = add(list, "details");
    add(details, "summary", `${ionName(ion)}: ${describe(ion)}`);
    const draw = () => details.children.length === 1 && drawIon(details, ion);
    details.addEventListener("toggle", draw);
    if (place < 2) {
      details.open = true;
      draw();
    }
  });
  dialog.showModal();
}

function decode(text) {
  return (text.match(/../g) ?? []).map((pair) => (64 * LETTERS.indexOf(pair[0]) + LETTERS.indexOf(pair[1])) / 4095);
}

const level = (share) => BASE - share * (BASE - TOP);

function panel(parent, label) {
  const svg = shape(parent, "svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label });
  shape(svg, "text", { x: WIDTH / 2, y: HEIGHT - 4 }, label);
  shape(svg, "line", { x1: 10, x2: WIDTH - 10, y1: BASE, y2: BASE, class: "axis" });
  return svg;
}

function drawIon(parent, ion) {
  const labelling = ion.incorporation === null ? "" : `, incorporation ${ion.incorporation}`;
  add(parent, "div", `${ion.run ? "Run " + ion.run + ", cluster" : "Cluster"} ${ion.cluster}${labelling}`, "muted");
  const xic = decode(ion.xic);
  const [start, stop, first, last] = ion.times;
  if (xic.length > 2 && stop > start) {
    const svg = panel(parent, `Time (s): the light peak, and the one ${ion.shift} Da above`);
    const at = (time) => 25 + ((WIDTH - 50) * (time - start)) / (stop - start);
    shape(svg, "rect", { x: at(first) - 2, width: at(last) - at(first) + 4, y: TOP, height: BASE - TOP - 0.5, class: "used" });
    ["light", "heavy"].forEach((channel, parity) => {
      const own = xic.filter((_, index) => index % 2 === parity);
      const points = own.map((share, index) => `${at(start + ((stop - start) * index) / (own.length - 1))},${level(share)}`);
      shape(svg, "polyline", { points: points.join(" "), class: channel });
    });
    for (const time of [start, (start + stop) / 2, stop]) shape(svg, "text", { x: at(time), y: BASE + 16 }, Math.round(time));
  }
  const values = decode(ion.peaks);
  if (!values.some((share) => share > 0)) return add(parent, "p", "No peaks were found at this mass and time.");
  const count = values.length / 5;
  const svg = panel(parent, "Peak (Da above light), summed over the spectra");
  const step = (WIDTH - 20) / count;
  for (let peak = 0; peak < count; peak++) {
    const x = 10 + step * (peak + 0.5);
    let stacked = 0;
    ["light", "single", "heavy", "neighbours"].forEach((form, part) => {
      const share = values[(part + 1) * count + peak];
      stacked += share;
      shape(svg, "rect", { x: x - 0.3 * step, width: 0.6 * step, y: level(stacked), height: share * (BASE - TOP), class: form, "stroke-width": 0 });
    });
    if (values[peak] > 0) shape(svg, "circle", { cx: x, cy: level(values[peak]), r: 4, class: "seen" });
    shape(svg, "text", { x, y: BASE + 16 }, peak);
  }
}

const head = document.querySelector("#proteins thead tr");
for (const [key, label, kind] of columns) {
  const cell = add(head, "th", "", kind);
  add(cell, "button", label);
  cell.addEventListener("click", () => {
    view.direction = view.key === key ? -view.direction : 1;
    view.key = key;
    for (const other of head.children) other.removeAttribute("aria-sort");
    cell.setAttribute("aria-sort", view.direction > 0 ? "ascending" : "descending");
    showTable();
  });
}
document.getElementById("search").addEventListener("input", () => {
  view.shown = PAGE;
  showTable();
});
document.getElementById("more").addEventListener("click", () => {
  view.shown += 4 * PAGE;
  showTable();
});
showTable();
