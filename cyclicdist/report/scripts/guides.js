/** A row for the controls and for each target, with a dot for each guide. */
function showGuides(found) {
  const guides = records(found.guides), groups = new Map();
  for (const guide of guides) {
    if (!groups.has(guide.target)) groups.set(guide.target, { name: guide.target || "controls", guides: [], shift: null });
    groups.get(guide.target).guides.push(guide);
  }
  for (const target of records(found.targets)) Object.assign(groups.get(target.target), target);
  for (const group of groups.values()) {
    group.samples = group.guides.reduce((sum, guide) => sum + guide.samples, 0);
    group.worst = largest(group.guides.map((guide) => guide.disagreement), null);
  }
  const rank = (group) => (group === groups.get("") ? -1e30 : (group.shift ?? 1e30));
  const rows = [...groups.values()].sort((a, b) => rank(a) - rank(b));

  function strip(key, width, reference, colours) {
    const x = scale(extent([0, reference, ...guides.map((guide) => guide[key])]), 0, width);
    const dot = (guide) => svg("circle", { cx: x(guide[key]), cy: 11, r: 4.5, ...colours(guide), tip: describeGuide(guide) });
    return (group) => {
      const known = group.guides.filter((guide) => guide[key] !== null);
      const rules = [line(0, 11, width, 11, "#eceef1"), line(x(reference), 0, x(reference), 22, "#9aa2ab")];
      return known.length ? svg("svg", { width, height: 22 }, rules, known.map(dot)) : "";
    };
  }
  const shifts = strip("shift", 260, 0, (guide) => {
    const stroke = `var(--${direction(guide.shift)})`;
    return { stroke, fill: guide.clear ? stroke : "#fff", "fill-opacity": 0.65 };
  });
  const gaps = strip("disagreement", 160, 1, (guide) => ({ fill: guide.odd ? "#e08a00" : "#66707a", "fill-opacity": guide.odd ? 1 : 0.5 }));
  const verdict = (group) =>
    group.shift === null ? "" : html("span", { class: group.clear ? "good" : "caution", style: "color: var(--tone)" }, group.clear ? "shifted" : "unclear");

  const columns = [
    { title: "Target", key: (group) => group.name },
    { title: found.unit, key: (group) => group.guides.length, numeric: true },
    { title: "Samples", key: (group) => group.samples, cell: (group) => group.samples.toLocaleString("en"), numeric: true },
  ];
  if (rows.some((group) => group.shift !== null)) {
    columns.push(
      { title: "Own shift, SD", key: (group) => group.shift, cell: (group) => signed(group.shift), numeric: true },
      { title: "Shift of each", key: (group) => group.shift, cell: shifts },
      { title: "Verdict", key: (group) => group.clear ?? null, cell: verdict },
    );
  }
  if (rows.some((group) => group.worst !== null)) {
    columns.push(
      { title: "Disagreement", key: (group) => group.worst, cell: gaps },
      { title: "Worst", key: (group) => group.worst, cell: (group) => group.worst?.toFixed(1) ?? "–", numeric: true },
    );
  }
  byId("dots").hidden = columns.length === 3;
  const show = sortableTable(byId("guide-table"), columns), search = byId("target-search");
  search.addEventListener("input", () => show(rows.filter((group) => find([group.name], search.value) === 0 || !search.value.trim())));
  show(rows);
}

function describeGuide(guide) {
  const lines = [guide.guide, count(guide.samples, "sample")];
  if (guide.shift !== null) lines.push(`own shift ${signed(guide.shift)} SD, standard error ${number(guide.error)}`);
  if (guide.disagreement !== null) lines.push(`disagreement ${number(guide.disagreement)}`);
  return lines.join("\n");
}
