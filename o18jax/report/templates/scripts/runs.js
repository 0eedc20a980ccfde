// A cohort's table of runs. Those that failed come first, then those with a warning.

function drawRuns(holder) {
  const verdict = (run) => (run.status !== "ok" ? "failed" : run.warning ? "warning" : "ok");
  const remark = (run) => [run.message, run.warning].filter(Boolean).join(" ");
  const optional = (title, key, write, kind = "minor") =>
    data.runs.some((run) => known(run[key]) && run[key] !== "") && column(title, (run) => run[key], write, write ? `number ${kind}` : kind);
  const order = ["failed", "warning", "ok"];
  const conditions = setup.isShare ? [optional("Condition", "heavy")] : ["light", "medium", "heavy"].map((key) => optional(capital(key), key));
  const median = (run) => (setup.isShare && known(run.median_ratio) ? (setup.countsLight ? 1 : run.median_ratio) / (1 + run.median_ratio) : run.median_ratio);
  const columns = [
    column("Run", (run) => run.run),
    column("Status", verdict, undefined, "status"),
    data.runs.some(remark) && column("Warnings", remark, undefined, "wrap"),
    numberColumn("Ions ok", (run) => (run.ions ? run.ok / run.ions : null), orBlank((share) => `${Math.round(100 * share)}%`)),
    optional("Ions", "ions", asCount),
    optional("Signal", "signal", asScientific, ""),
    setup.hasIncorporation && optional("Incorporation", "incorporation", asFixed(2), ""),
    optional("Enrichment", "enrichment", asPercent),
    optional("Arg to Pro", "conversion", asPercent),
    optional("Alignment sd (s)", "alignment_sd", asFixed(1), ""),
    optional("Transferred", "transferred", asCount),
    numberColumn("Median, as measured", median, asValue, "minor"),
    optional("Median medium/light", "medium_median_ratio", asDigits),
    optional("Offset (ppm)", "mass_offset", asFixed(1)),
    data.runs.some((run) => run.sample !== run.run) && optional("Sample", "sample"),
    ...conditions,
    optional("Batch", "batch"),
  ].filter(Boolean);
  drawTable(holder, {
    rows: data.runs.toSorted((a, b) => order.indexOf(verdict(a)) - order.indexOf(verdict(b))),
    columns,
    textOf: (run) => columns.map(({ value }) => value(run)).filter((value) => typeof value === "string"),
    hint: "Search runs, conditions or warnings",
  });
}
