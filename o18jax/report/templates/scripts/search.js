// The text in which a search box looks for a protein, site, peptide or ion.

function plainLetters(sequence) {
  return sequence.replace(/-?\[(?:[^[\]]|\[[^\]]*\])*\]-?/g, "");
}

function ionText(ion) {
  return [ion.sequence, plainLetters(ion.sequence), ion.protein, ion.identified === "transferred" ? "transferred" : "", ...ion.results.map((own) => own.status)];
}

// An entry is also found by the sequences, statuses and marks of its peptides and ions: in one sample, or in all.
function entryText(entry, sample) {
  const wanted = (row) => sample === undefined || row.sample === sample;
  const words = new Set([entry.name, entry.gene, entry.description, entry.protein, entry.contaminant ? "contaminant" : "", sample]);
  for (const sequence of entry.sequences) words.add(sequence).add(plainLetters(sequence));
  for (const peptide of peptidesOf(entry).filter(wanted)) words.add(peptide.status).add(peptide.left_out);
  for (const ion of ionsOf(entry).filter(wanted)) ionText(ion).forEach((word) => words.add(word));
  if (entry.level.key === "sequence") words.add(placeOf(entry));
  const { cells } = entry.level;
  for (let row = entry.start; row < entry.stop; row++) {
    if (sample === undefined || cells.sample[row] === sample) words.add(cells.status[row]);
  }
  return [...words];
}
