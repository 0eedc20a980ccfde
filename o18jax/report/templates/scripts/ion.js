// The evidence for one ion: its chromatograms, and its summed peaks over the fitted forms.

const LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
const PANEL = { width: 400, height: 190, left: 56, right: 384, top: 10, base: 150 };
const MOST_IONS = 300;

const ionName = (ion) => `${ion.sequence || `${ion.mass} Da`}${ion.charge ? `, charge ${ion.charge}` : ""}`;
const heightAt = (share) => PANEL.base - share * (PANEL.base - PANEL.top);

// Shares from 0 to 1, which `_encode` in evidence.py wrote as two letters each.
function decode(text = "") {
  return (text.match(/../g) ?? []).map((pair) => (64 * LETTERS.indexOf(pair[0]) + LETTERS.indexOf(pair[1])) / 4095);
}

function panel(parent, xLabel, yLabel, yTicks) {
  const { width, height, left, right, top, base } = PANEL;
  const svg = shape(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": xLabel });
  shape(svg, "text", { x: (left + right) / 2, y: height - 4 }, xLabel);
  shape(svg, "text", { transform: `translate(10 ${(top + base) / 2}) rotate(-90)` }, yLabel);
  shape(svg, "path", { d: `M${left} ${top}V${base}H${right}`, class: "axis" });
  yTicks.forEach((text, half) => shape(svg, "text", { x: left - 4, y: heightAt(half / 2) + 4, class: "end height" }, text));
  return svg;
}

function drawChromatograms(parent, ion) {
  const svg = panel(parent, `Time (s): the light peak, and ${ion.medium_shift ? `those ${ion.medium_shift} and` : "the one"} ${ion.heavy_shift} Da above`, "Intensity", [0, ...[ion.top / 2, ion.top].map(asScientific)]);
  const at = (share) => PANEL.left + (PANEL.right - PANEL.left) * Math.min(Math.max(share, 0), 1);
  const [first, last] = [ion.first, ion.last].map((time) => at((time - ion.start) / (ion.stop - ion.start)));
  shape(svg, "rect", { x: first, width: Math.max(last - first, 2), y: PANEL.top, height: PANEL.base - PANEL.top - 0.5, class: "used" });
  for (const channel of ["light", "medium", "heavy"].filter((own) => ion[`${own}_trace`])) {
    const points = decode(ion[`${channel}_trace`]).map((share, place, all) => `${at(place / (all.length - 1))},${heightAt(share)}`);
    shape(svg, "polyline", { points: points.join(" "), class: channel });
  }
  for (const share of [0, 0.5, 1]) shape(svg, "text", { x: at(share), y: PANEL.base + 16 }, Math.round(ion.start + share * (ion.stop - ion.start)));
}

// `distances` are those of the peaks from the light one, in Da. A tag's skip the gap between distant channels.
function drawCluster(parent, values, distances) {
  const svg = panel(parent, `${setup.peakAxis}, summed over the spectra`, "Height", ["0%", "50%", "100%"]);
  const stored = values.length / 5;
  const count = distances?.length ?? stored;
  const step = (PANEL.right - PANEL.left) / count;
  let sinceGap = 0;
  for (let peak = 0; peak < count; peak++) {
    const x = PANEL.left + step * (peak + 0.5);
    if (distances?.[peak] - distances?.[peak - 1] > 1) {
      sinceGap = 0;
      shape(svg, "path", { d: `M${x - step / 2} ${PANEL.top}V${PANEL.base}`, class: "axis", "stroke-dasharray": "2 4" });
    }
    let stacked = 0;
    [...setup.forms, "neighbours"].forEach((form, part) => {
      const share = values[(part + 1) * stored + peak];
      stacked += share;
      shape(svg, "rect", { x: x - 0.3 * step, width: 0.6 * step, y: heightAt(stacked), height: heightAt(0) - heightAt(share), class: form, "stroke-width": 0 });
    });
    if (values[peak] > 0) shape(svg, "circle", { cx: x, cy: heightAt(values[peak]), r: Math.min(4, step / 3), class: "seen" });
    const beforeGap = count > 16 && distances?.[peak + 1] - distances?.[peak] > 1; // where two labels would touch
    if (sinceGap++ % Math.ceil(count / 16) === 0 && !beforeGap) shape(svg, "text", { x, y: PANEL.base + 16 }, distances?.[peak] ?? peak);
  }
}

function drawIon(parent, ion) {
  const labelling = setup.hasIncorporation && known(ion.incorporation) ? `, incorporation ${ion.incorporation}` : "";
  add(parent, "div", `${ion.run ? `Run ${ion.run}, cluster` : "Cluster"} ${ion.cluster}${labelling}`, "muted");
  if (ion.stop > ion.start) drawChromatograms(parent, ion);
  const values = decode(ion.peaks);
  if (values.some((share) => share > 0)) drawCluster(parent, values, ion.distances?.split(" ").map(Number));
  else add(parent, "p", "No peaks were found at this mass and time.");
}

function describeIon(ion, withTime) {
  const describe = (own) => [own.status, asResult(own) && `${setup.titles[own.channel].toLowerCase()} ${asResult(own)}`].filter(Boolean).join(", ");
  return `${ionName(ion)}${withTime && known(ion.rt) ? ` at ${Math.round(ion.rt)} s` : ""}: ${ion.results.map(describe).join("; ")}`;
}

function drawIons(parent, ions) {
  add(parent, "h3", ions.length > MOST_IONS ? `The first ${MOST_IONS} of ${ions.length} ions` : "Ions");
  if (!ions.length) return add(parent, "p", "These ions did not fit in this file. Draw one with: o18jax report DIR --ion CLUSTER --run RUN");
  parent.append(document.getElementById("legend").content.cloneNode(true));
  const alike = groupBy(ions, ionName); // an ion with several elution peaks has a row for each
  ions.slice(0, MOST_IONS).forEach((ion, place) => {
    const details = add(parent, "details");
    const summary = add(details, "summary", describeIon(ion, alike.get(ionName(ion)).length > 1));
    addMarks(summary, ion.identified === "transferred" ? ["transferred"] : []);
    const draw = () => details.children.length === 1 && drawIon(details, ion);
    details.addEventListener("toggle", draw);
    if ((details.open = place < 2)) draw();
  });
}
