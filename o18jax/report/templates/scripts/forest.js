// A forest plot, with a line for each {label, value, low, high, status, marks, group, chosen}.
// It is laid out as text, so that it wraps on a narrow screen. An arrow ends an interval that is open or leaves the scale.

// Only the lines that count set the scale. Of an imprecise result, only the value does.
function forestScale(lines) {
  const counted = lines.filter((line) => !saysNothing(line) && line.status !== "excluded");
  const values = counted.flatMap(({ status, value, low, high }) => (status === "ok" || !known(value) ? [low, high] : [value])).filter(known);
  const clamped = (share) => 100 * Math.min(Math.max(share, 0), 1);
  if (setup.isShare) {
    const top = [0.04, 0.1, 0.2, 0.4].find((end) => values.every((value) => value <= end)) ?? 1;
    return { at: (value) => clamped(value / top), ticks: [0, top / 2, top].map((value) => [value, `${100 * value}%`]) };
  }
  const logs = [0, ...values.map((value) => Math.min(Math.max(Math.log2(value), -10), 10))];
  const [start, stop] = [Math.floor(Math.min(...logs) - 0.3), Math.ceil(Math.max(...logs) + 0.3)];
  return {
    at: (value) => clamped((Math.log2(value) - start) / (stop - start)),
    ticks: wholeTicks(start, stop, 5).map((power) => [2 ** power, asPowerOfTwo(power)]),
  };
}

function drawInterval(track, line, { at, ticks }) {
  for (const [value] of ticks) add(track, "i", "", value === 1 && !setup.isShare ? "tick axis" : "tick").style.left = `${at(value)}%`;
  if (UNMEASURED.has(line.status) || !(known(line.low) || known(line.high))) return;
  const [start, stop] = [known(line.low) ? at(line.low) : 0, known(line.high) ? at(line.high) : 100];
  Object.assign(add(track, "i", "", "interval").style, { left: `${start}%`, width: `${stop - start}%` });
  if (!known(line.low) || (start === 0 && !setup.isShare)) add(track, "i", "", "arrow down");
  if (!known(line.high) || (stop === 100 && !(setup.isShare && line.high <= ticks.at(-1)[0]))) add(track, "i", "", "arrow up");
  if ([line.value, line.low, line.high].every(known)) add(track, "i", "", "point").style.left = `${at(line.value)}%`;
}

function drawForest(parent, lines) {
  const [forest, scale] = [add(parent, "div", "", "forest"), forestScale(lines)];
  const axis = add(add(forest, "div", "", "scale"), "div", "", "track");
  for (const [value, text] of scale.ticks) add(axis, "span", text).style.left = `${scale.at(value)}%`;
  for (const [group, own] of groupBy(lines, (line) => line.group)) {
    if (group) add(forest, "h4", group);
    for (const line of own) {
      const row = add(forest, "div", "", `entry ${line.status}${line.chosen ? " chosen" : ""}`);
      const name = add(row, "div", "", "name");
      add(name, "span", line.label, "label");
      addMarks(name, line.marks ?? []);
      drawInterval(add(row, "div", "", "track"), line, scale);
      add(row, "div", [asResult(line), line.status === "ok" ? "" : line.status].filter(Boolean).join(", "), "value");
    }
  }
}
