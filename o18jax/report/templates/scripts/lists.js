// The lists of all proteins, sites or peptides, and of the ions that belong to none.

const MOST_CELL_ROWS = 100_000;

function resultColumns(rows) {
  const differ = (key) => rows.some((row) => row[key] !== rows[0][key]);
  const telling = (key) => (row) => (saysNothing(row) ? null : row[key]);
  const unless = (write) => (_, row) => (UNMEASURED.has(row.status) ? "" : write(row));
  return [
    differ("sample") && column("Sample", (row) => row.sample),
    differ("channel") && column("Channels", (row) => setup.titles[row.channel]),
    numberColumn(differ("channel") ? "Ratio" : setup.titles.heavy, telling("value"), unless((row) => asValue(row.value))),
    numberColumn("95% interval", telling("low"), unless(asInterval), "folds"),
    rows.some((row) => known(row.site_share)) && numberColumn(capital(setup.siteShare), (row) => row.site_share, asPercent),
    column("Status", (row) => row.status, undefined, "status"),
  ].filter(Boolean);
}

// Single runs get a row for each result. A cohort gets one for each name, which opens its samples.
function drawList(holder) {
  const level = data.levels.find((own) => own.table === holder.dataset.level);
  const described = level.entries.some((entry) => entry.description) ? [column("Description", (row) => row.entry.description, undefined, "minor clipped")] : [];
  let rows, columns;
  if (setup.series.length || level.cells.name.length > MOST_CELL_ROWS) {
    rows = level.entries.map((entry) => ({ entry }));
    columns = [numberColumn("Samples with a result", ({ entry }) => (entry.stop ? entry.ok : null), asCount, "folds")];
  } else {
    rows = level.entries.flatMap((entry) => cellsOf(entry).map((cell) => Object.assign(cell, { entry })));
    columns = [...resultColumns(rows), numberColumn(capital(level.members), (row) => row.members, asCount, "minor")];
  }
  drawTable(holder, {
    rows,
    columns: [...namingColumns(level), ...columns, ...described],
    textOf: (row) => entryText(row.entry, row.sample),
    open: (row) => openEntry(row.entry, row.sample),
    hint: "Search names, peptides or statuses",
  });
}

function drawOtherIons(section) {
  const rows = data.ions.filter((ion) => !ion.listed).flatMap((ion) => ion.results.map((own) => ({ ...own, ion, sample: ion.sample })));
  section.hidden = !rows.length;
  if (!rows.length) return;
  drawTable(section, {
    rows,
    columns: [column("Ion", ({ ion }) => ion.sequence || ion.mass, (_, { ion }) => ionName(ion)), ...resultColumns(rows)],
    textOf: ({ ion }) => [ionName(ion), ion.sample, ...ionText(ion)],
    open: ({ ion }) => openIon(ion),
    hint: "Search masses, peptides or statuses",
  });
}
