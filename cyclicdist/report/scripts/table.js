const FIRST_ROWS = 15;
const MORE_ROWS = 100;

/**
 * A sortable table that shows its rows a few at a time. Returns the function that gives it rows.
 * A column has a `title`, a `key` to sort by, and optionally its own `cell` and `numeric`.
 */
function sortableTable(container, columns, rowAttributes = () => ({})) {
  let rows = [], sortedBy = null, sign = 1, shown = FIRST_ROWS;
  const collator = new Intl.Collator("en", { numeric: true });
  const align = (column) => ({ class: column.numeric ? "number" : "" });
  const heads = columns.map((column) =>
    html("th", align(column), html("button", { click: () => sort(column) }, column.title)),
  );
  const body = html("tbody");
  const more = html("button", { class: "more", click: () => draw(shown + MORE_ROWS) });
  const table = html("table", {}, html("thead", {}, html("tr", {}, heads)), body);
  container.append(html("div", { class: "scroll" }, table), more);

  function sort(column) {
    [sortedBy, sign] = [column, sortedBy === column ? -sign : 1];
    for (const head of heads) head.removeAttribute("aria-sort");
    heads[columns.indexOf(column)].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    draw(shown);
  }

  function compare(first, second) {
    const [a, b] = [sortedBy.key(first), sortedBy.key(second)];
    if (a === null || b === null) return (a === null) - (b === null);
    return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
  }

  function draw(wanted) {
    shown = wanted;
    const cells = (row) => columns.map((column) => html("td", align(column), (column.cell ?? column.key)(row)));
    const ordered = sortedBy ? [...rows].sort(compare) : rows;
    body.replaceChildren(...ordered.slice(0, shown).map((row) => html("tr", rowAttributes(row), cells(row))));
    more.hidden = rows.length <= shown;
    more.textContent = `Show more of the ${count(rows.length, "row")}`;
  }

  return (given) => {
    rows = given;
    draw(FIRST_ROWS);
  };
}
