// For each comparison, its volcano plot and its table of tests.

// The columns that say what a row's `entry` is. Those that are empty throughout are left out.
function namingColumns(level) {
  const has = (key) => level.entries.some((entry) => entry[key]);
  return [
    column(capital(level.noun), (row) => row.entry.name, (name, row) => name + (row.entry.contaminant ? " (contaminant)" : "")),
    has("gene") && column("Gene", (row) => row.entry.gene),
    level.key === "sequence" && has("protein") && column("Protein and site", (row) => placeOf(row.entry), undefined, "minor clipped"),
  ].filter(Boolean);
}

function testColumns(level, tests) {
  const has = (key) => tests.some((test) => known(test[key]));
  const pair = (write, second) => (first, test) => (known(first) ? `${write(first)} vs ${write(test[second])}` : "");
  return [
    ...namingColumns(level),
    has("change") && numberColumn(setup.change, (test) => test.change, (_, test) => asChange(test)),
    has("low") && numberColumn("95% interval", (test) => test.low, (_, test) => asInterval(test, asDigits), "folds"),
    numberColumn("q", (test) => test.q, (q) => (known(q) ? asQ(q) : "not tested")),
    has("share_first") && numberColumn(level.compared ? capital(level.compared) : setup.titles.heavy, (test) => test.share_first, pair(asPercent, "share_second"), "minor"),
    has("replicates_first") && numberColumn("n", (test) => test.replicates_first, pair(asCount, "replicates_second"), "minor"),
    has("adjusted_q") && numberColumn("Change ÷ protein's", (test) => test.adjusted_change, asDigits, "minor"),
    has("adjusted_q") && numberColumn("q, given the protein", (test) => test.adjusted_q, asQ, "minor"),
  ].filter(Boolean);
}

function drawFindings(holder) {
  const { comparison } = holder.dataset;
  const level = data.levels.find((own) => own.table === holder.dataset.level);
  const tests = level.tests.filter((test) => test.comparison === comparison);
  const placed = tests.filter((test) => known(test.p) && known(test.log2_ratio));
  if (placed.length) {
    const figure = add(holder, "figure");
    drawVolcano(figure, placed, comparison);
    const bounds = placed.some((test) => test.bound) ? " A ring is a bound: the true change lies further out." : "";
    add(figure, "figcaption", `Orange has q < ${setup.findingQ}. Click a point for its evidence.${bounds}`);
  }
  drawTable(add(holder, "div", "", "tests"), {
    rows: tests,
    columns: testColumns(level, tests),
    textOf: (test) => [...entryText(test.entry), test.reason],
    open: (test) => openEntry(test.entry),
    hint: "Search names, peptides or statuses",
    page: 10,
  });
}
