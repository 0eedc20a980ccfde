// Writes numbers and results as text. An unknown number is null, and is written as nothing.

const known = (value) => value !== null && value !== undefined;
const orBlank = (write) => (value) => (known(value) ? write(value) : "");
const capital = (text) => text[0].toUpperCase() + text.slice(1);

const asCount = orBlank((count) => count.toLocaleString("en"));
const asPercent = orBlank((share) => `${(100 * share).toFixed(1)}%`);
const asScientific = orBlank((value) => value.toExponential(1).replace("e+", "e"));
const asDigits = orBlank((value) => (value >= 1000 ? asCount(Number(value.toPrecision(3))) : value.toPrecision(3)));
const asQ = orBlank((q) => (q < 0.001 ? asScientific(q) : q.toPrecision(2)));
const asFixed = (decimals) => orBlank((value) => value.toFixed(decimals));
const asValue = (value) => (setup.isShare ? asPercent(value) : asDigits(value));
const asPowerOfTwo = (power) => (power < 0 ? `1/${2 ** -power}` : `${2 ** power}`);

function asInterval({ low, high }, write = asValue) {
  if (known(low) && known(high)) return `${write(low)} to ${write(high)}`;
  return known(low) ? `above ${write(low)}` : known(high) ? `below ${write(high)}` : "";
}

// With these statuses, whatever number the fit gave is no measurement of the label.
const UNMEASURED = new Set(["c_terminal", "no_site", "not_found"]);

function saysNothing({ status, low, high }) {
  return UNMEASURED.has(status) || (setup.isShare && known(low) && known(high) && high - low > 0.9);
}

function asResult(result) {
  if (UNMEASURED.has(result.status)) return "";
  const closed = known(result.value) && known(result.low) && known(result.high);
  return closed ? `${asValue(result.value)} (${asInterval(result)})` : asInterval(result);
}

function asChange(test) {
  return known(test.change) ? `${{ lower: "\u2265 ", upper: "\u2264 " }[test.bound] ?? ""}${asDigits(test.change)}` : "";
}

// The whole powers from `start` to `stop` that get a tick, of which there are at most about `most`.
function wholeTicks(start, stop, most) {
  const step = Math.ceil((stop - start) / most);
  const first = Math.ceil(start / step);
  return Array.from({ length: Math.floor(stop / step) - first + 1 }, (_, index) => (first + index) * step);
}
