// Unpacks the tables that packing.py wrote, and finds the peptides and ions of a protein or site.

const setup = JSON.parse(document.getElementById("setup").textContent);
const data = {}; // `loadData` fills it with the runs, the levels, the peptides and the ions

async function unpack(name) {
  const letters = atob(document.querySelector(`script[data-table="${name}"]`).textContent);
  const bytes = new Uint8Array(letters.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = letters.charCodeAt(place);
  const columns = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
  const decoded = (column) => (Array.isArray(column) ? column : column.codes.map((code) => column.levels[code]));
  return Object.fromEntries(Object.entries(columns).map(([key, column]) => [key, decoded(column)]));
}

function rowsOf(table, start = 0, stop = Object.values(table)[0]?.length ?? 0) {
  const columns = Object.entries(table);
  return Array.from({ length: stop - start }, (_, offset) => {
    const row = {};
    for (const [key, column] of columns) row[key] = column[start + offset];
    return row;
  });
}

// The cells, which may be a million, stay in columns. Each entry knows its range of them.
async function loadLevel(level) {
  const [names, cells, tests] = await Promise.all(["names", "cells", "tests"].map((part) => unpack(`${level.table}.${part}`)));
  const entries = rowsOf(names).map((row) => {
    const sequences = row.sequences ? row.sequences.split("\t") : [];
    return Object.assign(row, { level, sequences, keys: [...new Set(sequences.map(isobaric))], tests: [], start: 0, stop: 0, ok: 0 });
  });
  cells.name.forEach((name, row) => {
    const entry = entries[name];
    if (!entry.stop) entry.start = row;
    entry.stop = row + 1;
    entry.ok += cells.status[row] === "ok";
  });
  Object.assign(level, { entries, cells, tests: rowsOf(tests) });
  for (const test of level.tests) (test.entry = entries[test.name]).tests.push(test);
  return level;
}

async function loadData() {
  const [runs, peptides, ions] = (await Promise.all(["runs", "peptides", "ions"].map(unpack))).map((table) => rowsOf(table));
  const samples = new Map(runs.map((run) => [run.run, run.sample]));
  for (const ion of ions) {
    ion.sample = samples.get(ion.run) ?? ion.run;
    ion.results = Object.keys(setup.titles).map((channel) => ({
      channel,
      ...Object.fromEntries(["value", "low", "high", "status"].map((part) => [part, ion[`${channel}_${part}`]])),
    }));
  }
  const byKey = (rows) => groupBy(rows, (row) => isobaric(row.key));
  Object.assign(data, { runs, ions, ionsByKey: byKey(ions), peptidesByKey: byKey(peptides) });
  data.levels = await Promise.all(setup.levels.map(loadLevel));
  const sites = data.levels.find((level) => level.key === "site")?.entries ?? [];
  data.sitesByKey = groupBy(sites.flatMap((site) => site.keys.map((key) => ({ key, site }))), ({ key }) => key);
}

const isobaric = (sequence) => sequence.replaceAll("I", "L");
const cellsOf = (entry) => rowsOf(entry.level.cells, entry.start, entry.stop);
const peptidesOf = (entry) => entry.keys.flatMap((key) => data.peptidesByKey.get(key) ?? []);
const ionsOf = (entry) => entry.keys.flatMap((key) => data.ionsByKey.get(key) ?? []);
const seriesOf = ({ sample, channel }) => setup.series.find((own) => own.sample === sample && own.channel === channel);

// For a peptide, the names of the sites that it holds, or else its protein.
function placeOf(entry) {
  return entry.keys.flatMap((key) => data.sitesByKey.get(key) ?? []).map(({ site }) => site.name).join(", ") || entry.protein;
}
