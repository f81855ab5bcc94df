/** A row for the controls and for each target, with a dot for each guide. */
function showGuides(found) {
  const guides = records(found.guides), groups = new Map();
  const groupOf = ({ target }) => groups.get(target) ?? groups.set(target, { name: target || "controls", guides: [], shift: null, others: null }).get(target);
  for (const guide of guides) groupOf(guide).guides.push(guide);
  for (const target of records(found.targets)) Object.assign(groupOf(target), target);
  for (const group of groups.values()) {
    group.samples = group.guides.reduce((sum, guide) => sum + guide.samples, 0);
    group.worst = largest(group.guides.map((guide) => guide.disagreement), null);
  }
  const rank = (group) => (group === groups.get("") ? -1e30 : -group.others);
  const rows = [...groups.values()].sort((a, b) => rank(a) - rank(b) || a.shift - b.shift);

  function strip(key, width, reference, colours) {
    const x = scale(extent([0, reference, ...guides.map((guide) => guide[key])]), 0, width);
    const dot = (guide) => svg("circle", { cx: x(guide[key]), cy: 11, r: 4.5, ...colours(guide), tip: describeGuide(guide) });
    return (group) => {
      const known = group.guides.filter((guide) => guide[key] !== null);
      const rules = [line(0, 11, width, 11, "#eceef1"), line(x(reference), 0, x(reference), 22, "#9aa2ab")];
      return known.length ? svg("svg", { width, height: 22 }, rules, known.map(dot)) : "";
    };
  }
  const shifts = strip("shift", 200, 0, (guide) => {
    const stroke = `var(--${direction(guide.shift)})`;
    return { stroke, fill: guide.clear ? stroke : "#fff", "fill-opacity": 0.65 };
  });
  const gaps = strip("disagreement", 130, 1, (guide) => ({ fill: guide.odd ? "#e08a00" : "#66707a", "fill-opacity": guide.odd ? 1 : 0.5 }));
  const worked = (group) => (group.others === null ? null : group.clear || group.acts);
  const verdict = (group) =>
    worked(group) === null ? "" : html("span", { class: worked(group) ? "good" : "caution", style: "color: var(--tone)" }, worked(group) ? "clear" : "unclear");

  const columns = [
    { title: "Target", key: (group) => group.name },
    { title: "Effect", key: worked, cell: verdict },
    { title: "Responses", key: (group) => group.others, cell: (group) => group.others?.toLocaleString("en") ?? "", numeric: true },
    { title: found.unit, key: (group) => group.guides.length, numeric: true },
    { title: "Data rows", key: (group) => group.samples, cell: (group) => (group.samples || "–").toLocaleString("en"), numeric: true },
  ];
  if (rows.some((group) => group.shift !== null)) {
    columns.push(
      { title: "Own shift, SD", key: (group) => group.shift, cell: (group) => signed(group.shift), numeric: true },
      { title: "Shift of each", key: (group) => group.shift, cell: shifts },
    );
  }
  if (rows.some((group) => group.worst !== null)) columns.push({ title: "Disagreement", key: (group) => group.worst, cell: gaps });
  const show = sortableTable(byId("guide-table"), columns), search = byId("target-search");
  search.addEventListener("input", () => show(rows.filter((group) => find([group.name], search.value) === 0 || !search.value.trim())));
  show(rows);
}

function describeGuide(guide) {
  const lines = [guide.guide, count(guide.samples, "data row")];
  if (guide.shift !== null) lines.push(`own shift ${signed(guide.shift)} SD, standard error ${number(guide.error)}`);
  if (guide.disagreement !== null) lines.push(`disagreement ${number(guide.disagreement)}`);
  return lines.join("\n");
}
