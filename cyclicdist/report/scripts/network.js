/** The search box, the slider, and the drawing, table and evidence that follow them. */
function showNetwork(network) {
  let edges = 0;
  const links = records(network.links).map((link, row) => ({ ...link, row, edge: link.weight === null ? null : edges++ }));
  const search = byId("search"), slider = byId("rate"), unmoved = new Set(network.unmoved);
  const showEvidence = evidencePanel(byId("evidence"), network.evidence);
  // A group's members can be searched for, though they are not variables.
  network.names = [...new Set([...network.names, ...network.names.flatMap((name) => name.split("|"))])];
  let centre = -1, chosen = null;
  const isDirect = (link) => link.edge_step <= slider.valueAsNumber;

  const weight = (link) => (isDirect(link) ? `${signed(link.weight)} (${number(link.lower)} to ${number(link.upper)})` : "");
  const showRows = sortableTable(
    byId("link-table"),
    [
      { title: "Cause", key: (link) => nameOf(link.cause) },
      { title: "Link", key: verb, cell: (link) => html("span", { class: direction(link.sign) }, verb(link)) },
      { title: "Effect", key: (link) => nameOf(link.effect) },
      { title: "q", key: (link) => link.q_value, cell: qValue, numeric: true },
      { title: "Weight", key: (link) => (isDirect(link) ? link.weight : null), cell: weight, numeric: true },
    ],
    (link) => ({
      class: link === chosen ? "chosen" : "",
      "data-link": link.row,
      tabindex: 0,
      click: () => chooseLink(link),
      keydown: (event) => event.key === "Enter" && chooseLink(link),
    }),
  );

  function chooseLink(link) {
    chosen = link;
    for (const element of document.querySelectorAll("[data-link]")) {
      element.classList.toggle("chosen", +element.dataset.link === link?.row);
    }
    showEvidence(link, link && isDirect(link));
  }

  function chooseNode(node) {
    centre = node;
    search.value = nameOf(node) ?? "";
    update();
  }

  function overview(listed, total) {
    const drawing = network.drawings[slider.valueAsNumber];
    if (search.value.trim()) return [null, "No target or variable has that name."];
    if (!drawing) return [null, "No link is listed at this rate."];
    const between = (cause, effect) => listed.filter((link) => link.cause === cause && link.effect === effect).sort((a, b) => a.kind.localeCompare(b.kind))[0];
    const arrows = drawing.arrows.map(([cause, effect, ...points]) => [between(cause, effect), ...points]).filter(([link]) => link);
    const caption = `Only ${drawing.shown.toLocaleString("en")} of these links are drawn: those of the causes that have the most. Find a name to see all of its own.`;
    return [{ ...drawing, arrows }, drawing.shown < total ? caption : ""];
  }

  function neighbours(rows) {
    const [causes, effects] = ["effect", "cause"].map((end) => rows.filter((link) => holds(link[end], centre)));
    const name = nameOf(centre), sentences = [`${name} has ${count(causes.length, "cause")} and ${count(effects.length, "effect")} at this rate.`];
    const group = effects.find((link) => link.cause !== centre);
    if (group) sentences.push(`It acts as one of the group ${nameOf(group.cause)}.`);
    if (unmoved.has(centre) && !effects.length) sentences.push(`${name} moved too little, so there is no evidence on its effects. It may well have some.`);
    if (Math.max(causes.length, effects.length) > MOST_NEIGHBOURS) sentences.push("The most certain are drawn, and the table has them all.");
    return [neighbourLayout(centre, causes, effects), sentences.join(" ")];
  }

  function update() {
    const step = slider.valueAsNumber, listed = links.filter((link) => link.step <= step), total = network.totals[step];
    const rows = centre < 0 ? listed : listed.filter((link) => holds(link.cause, centre) || holds(link.effect, centre));
    const [layout, caption] = centre < 0 ? overview(listed, total) : neighbours(rows);
    const chooseAndReveal = (link) => {
      chooseLink(link);
      byId("evidence").scrollIntoView({ block: "nearest", behavior: "smooth" });
    };
    byId("drawing").replaceChildren(layout ? networkPicture(layout, { isDirect, chooseNode, chooseLink: chooseAndReveal }) : "");
    byId("listed").textContent = `${network.rates[step] ?? "any"}: ${count(total, "link")}`;
    slider.setAttribute("aria-valuetext", byId("listed").textContent);
    byId("focus").textContent = caption;
    byId("whole").hidden = !search.value;
    byId("link-table").classList.toggle("weightless", !rows.some(isDirect));
    showRows(rows);
    chooseLink(rows.includes(chosen) ? chosen : rows[0]);
  }

  search.addEventListener("input", () => {
    centre = find(network.names, search.value);
    update();
  });
  slider.addEventListener("input", update);
  byId("whole").addEventListener("click", () => chooseNode(-1));
  suggest("names", network.names);
  slider.value = network.step;
  chooseNode(-1);
}
