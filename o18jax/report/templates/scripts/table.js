// A table that can be searched and sorted, and shows its rows a page at a time.
//
// A column is {title, value(row), write(value, row), kind}. `value` is what it sorts by, and `kind` holds its
// classes: "number", "status", "wrap", or "minor" for one that a narrow screen hides.

const PAGE = 15;

const column = (title, value, write = (own) => own ?? "", kind = "") => ({ title, value, write, kind });
const numberColumn = (title, value, write, kind = "") => column(title, value, write, `number ${kind}`);

function drawTable(parent, { rows, columns, textOf, open, hint, page = PAGE }) {
  const view = { sortedBy: null, direction: 1, shown: page };
  const bar = add(parent, "p", "", "bar");
  // Without autocomplete, a browser puts no old text back into the box when the user returns to the page.
  const search = Object.assign(add(bar, "input"), { type: "search", placeholder: hint, ariaLabel: hint, autocomplete: "off" });
  const count = Object.assign(add(bar, "span", "", "count muted"), { role: "status" });
  const table = add(add(parent, "div", "", "scroll"), "table");
  const [head, body] = [add(add(table, "thead"), "tr"), add(table, "tbody")];
  const more = add(parent, "button", "Show more", "more");
  const texts = new Map();

  function matches(row, words) {
    if (!texts.has(row)) texts.set(row, textOf(row).join(" ").toLowerCase());
    return words.every((word) => texts.get(row).includes(word));
  }

  function compare(first, second) {
    const [a, b] = [first, second].map(view.sortedBy.value);
    const [noA, noB] = [a, b].map((value) => !known(value) || value === "");
    if (noA || noB) return noA - noB; // unknown values come last both ways
    return view.direction * (a < b ? -1 : a > b ? 1 : 0);
  }

  function drawRow(row) {
    const line = Object.assign(add(body, "tr", "", open ? "opens" : ""), { tabIndex: -1 });
    columns.forEach(({ value, write, kind }, place) => {
      const text = write(value(row), row);
      if (open && place === 0) add(add(line, "td"), "button", text).title = text;
      else add(line, "td", text, kind.includes("status") ? `${kind} ${value(row)}` : kind);
    });
    if (open) line.addEventListener("click", () => open(row));
  }

  function refresh() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const found = rows.filter((row) => !words.length || matches(row, words));
    if (view.sortedBy) found.sort(compare);
    body.replaceChildren();
    found.slice(0, view.shown).forEach(drawRow);
    count.textContent = `${asCount(found.length)} found.${open && found.length ? " Click a row for its evidence." : ""}`;
    more.hidden = found.length <= view.shown;
  }

  for (const own of columns) {
    const cell = add(head, "th", "", own.kind);
    add(cell, "button", own.title).addEventListener("click", () => {
      Object.assign(view, { direction: view.sortedBy === own ? -view.direction : 1, sortedBy: own });
      for (const other of head.children) other.ariaSort = null;
      cell.ariaSort = view.direction > 0 ? "ascending" : "descending";
      refresh();
    });
  }
  search.addEventListener("input", () => {
    view.shown = page;
    refresh();
  });
  more.addEventListener("click", () => {
    const firstNew = view.shown;
    view.shown += 100;
    refresh();
    (body.rows[firstNew].querySelector("button") ?? body.rows[firstNew]).focus();
  });
  refresh();
}
