// The peptides of a protein or site in one sample, each marked with how it was treated.

const LEFT_OUT = { shared: "shared", modified: "modified", excluded: "excluded", same_peak: "same peak as another" };

// A result as it was measured, before the cohort normalised it and turned its swap back.
function asMeasured(cell) {
  const { swapped, normalisation } = seriesOf(cell) ?? { swapped: false, normalisation: 1 };
  const restored = (value) => (known(value) ? (swapped ? 1 / value : value) * normalisation : null);
  const [low, high] = swapped ? [cell.high, cell.low] : [cell.low, cell.high];
  return { ...cell, value: restored(cell.value), low: restored(low), high: restored(high) };
}

// The results store only how many peptides were outliers, so those farthest from the whole are taken for them.
function discountedAmong(counted, whole) {
  const scaled = setup.isShare ? (share) => share : Math.log2;
  const centre = scaled(whole.value ?? whole.low ?? whole.high);
  const gap = ({ low, high }) => Math.max(known(low) ? scaled(low) - centre : 0, known(high) ? centre - scaled(high) : 0);
  return new Set(counted.filter((own) => gap(own) > 0).sort((a, b) => gap(b) - gap(a)).slice(0, whole.outliers));
}

function peptideLines(entry, cell) {
  const peptides = peptidesOf(entry).filter((own) => own.sample === cell.sample && own.channel === cell.channel);
  // A peptide that is shared or modified counts for no protein, but it does for its sites.
  const leftOut = (own) => (entry.level.key === "protein" || !["shared", "modified"].includes(own.left_out) ? own.left_out : "");
  const whole = asMeasured(cell);
  const counted = peptides.filter((own) => !leftOut(own) && !saysNothing(own));
  const discounted = discountedAmong(counted, whole);
  const group = Object.keys(setup.titles).length > 1 ? setup.titles[cell.channel] : "";
  const lines = peptides.map((own) => {
    const ions = data.ionsByKey.get(isobaric(own.key)) ?? [];
    const marks = [
      own.left_out === "modified" && !leftOut(own) ? "" : (LEFT_OUT[own.left_out] ?? own.left_out),
      discounted.has(own) ? "probably discounted" : "",
      ions.some((ion) => ion.sample === own.sample && ion.identified === "transferred") ? "transferred" : "",
    ];
    return { ...own, group, label: own.key.startsWith(";") ? "without a sequence" : own.key, marks: marks.filter(Boolean) };
  });
  return lines.length ? [{ ...whole, group, label: "All together", chosen: true }, ...lines] : lines;
}

function drawPeptides(parent, entry, cells) {
  const series = seriesOf(cells[0]);
  const direction = cells.length > 1 || !series ? "" : `: ${setup.titles[series.channel].toLowerCase()} is ${series.mixed}`;
  add(parent, "h3", series && !setup.isShare ? `Peptides, as measured and before normalisation${direction}` : "Peptides");
  const lines = cells.flatMap((cell) => peptideLines(entry, cell));
  if (lines.length) drawForest(parent, lines);
  else add(parent, "p", "Its peptides did not fit in this file. They are in peptides.tsv.");
}
