// The dialog with all that is known of one protein, site or peptide: its tests, samples, peptides and ions.

function openDialog(title) {
  const dialog = document.getElementById("evidence");
  const body = dialog.querySelector(".body");
  dialog.querySelector("h2").textContent = title;
  body.replaceChildren();
  dialog.showModal();
  dialog.scrollTop = 0;
  return body;
}

function describeEntry(entry) {
  const facts = [entry.description, entry.contaminant ? "A contaminant" : ""];
  if (entry.level.key === "sequence") facts.push(`In ${placeOf(entry) || "an unknown protein"}`);
  if (entry.level.key === "site") {
    const position = known(entry.position) ? `at position ${entry.position}` : `in the peptide ${entry.peptide}`;
    facts.push(`${entry.residue} ${position} of ${entry.protein || "an unknown protein"}`);
    facts.push(entry.measured_with && `Measured only together with ${entry.measured_with}`);
  }
  return facts.filter(Boolean).join(". ");
}

function describeTest(test) {
  if (!known(test.q)) return `${test.comparison}: not tested (${test.reason})`;
  const interval = known(test.low) ? ` (${asInterval(test, asDigits)})` : "";
  const compared = test.entry.level.compared ? ` of the ${test.entry.level.compared} share` : "";
  const change = known(test.change) ? `${setup.change.toLowerCase()}${compared} ${asChange(test)}${interval}, ` : "";
  return `${test.comparison}: ${change}q = ${asQ(test.q)}`;
}

function drawSamples(parent, cells) {
  const lines = cells.map((cell) => {
    const series = seriesOf(cell);
    const marks = [series?.swapped ? "swap turned back" : "", series?.warned ? "run warning" : "", known(cell.site_share) ? `${asPercent(cell.site_share)} ${setup.siteShare}` : ""].filter(Boolean);
    const group = series?.condition ?? setup.titles[cell.channel];
    return { ...cell, label: series?.name ?? cell.sample, group, marks, place: setup.series.indexOf(series) };
  });
  add(parent, "h3", setup.siteShare ? `Samples, with their ${setup.titles.heavy.toLowerCase()} shares` : "Samples");
  drawForest(add(parent, "div", "", "samples tall"), lines.sort((a, b) => a.place - b.place));
}

function drawOneSample(parent, entry, cells) {
  parent.replaceChildren();
  if (entry.level.key !== "sequence") drawPeptides(add(parent, "div", "", "peptides"), entry, cells);
  drawIons(add(parent, "div", "", "ions"), ionsOf(entry).filter((ion) => ion.sample === cells[0].sample));
}

function openEntry(entry, sample) {
  const body = openDialog([entry.gene, entry.name].filter(Boolean).join(" \u00b7 "));
  if (describeEntry(entry)) add(body, "p", describeEntry(entry), "muted");
  for (const test of entry.tests) add(body, "p", describeTest(test), "test");
  const cells = cellsOf(entry);
  if (!cells.length) return add(body, "p", `Its samples did not fit in this file. They are in ${entry.level.table}.tsv.`);
  const bySample = groupBy(cells, (cell) => cell.sample);
  // In a swapped sample, the peptides would seem to contradict the finding.
  const withIons = ionsOf(entry).map((ion) => ion.sample).filter((name) => bySample.has(name));
  const forward = withIons.find((name) => !seriesOf(bySample.get(name)[0])?.swapped);
  const chosen = sample ?? forward ?? withIons[0] ?? cells[0].sample;
  if (bySample.size > 1 || entry.level.key === "sequence") drawSamples(body, cells);
  const choice = bySample.size > 1 && add(add(add(body, "p"), "label", "Evidence in the sample "), "select");
  const oneSample = add(body, "div");
  if (choice) {
    for (const name of bySample.keys()) choice.add(new Option(name, name, false, name === chosen));
    choice.addEventListener("change", () => drawOneSample(oneSample, entry, bySample.get(choice.value)));
  }
  drawOneSample(oneSample, entry, bySample.get(chosen));
}

function openIon(ion) {
  drawIons(add(openDialog(ionName(ion)), "div", "", "ions"), [ion]);
}
