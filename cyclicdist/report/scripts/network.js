/** The search box, the slider, and the drawing, table and evidence that follow them. */
function showNetwork(network) {
  const edges = records(network.edges).map((edge, row) => ({ ...edge, row }));
  const search = byId("search"), slider = byId("rate"), unmoved = new Set(network.unmoved);
  const showEvidence = evidencePanel(byId("evidence"), network.evidence);
  let centre = -1, chosen = null;
  const isListed = (edge) => edge.step <= slider.valueAsNumber;
  const inLoop = (edge) => edge.loop_step <= slider.valueAsNumber;

  const weight = (edge) => html("span", { class: direction(edge.weight) }, signed(edge.weight));
  const showRows = sortableTable(
    byId("edge-table"),
    [
      { title: "Cause", key: (edge) => data.names[edge.cause] },
      { title: "Effect", key: (edge) => data.names[edge.effect] },
      { title: "Weight", key: (edge) => edge.weight, cell: weight, numeric: true },
      { title: "95% interval", key: (edge) => edge.lower, cell: (edge) => `${number(edge.lower)} to ${number(edge.upper)}`, numeric: true },
      { title: "q", key: (edge) => edge.q_value, cell: qValue, numeric: true },
      { title: "Loop", key: inLoop, cell: (edge) => (inLoop(edge) ? "yes" : "") },
    ],
    (edge) => ({
      class: edge === chosen ? "chosen" : "",
      "data-edge": edge.row,
      tabindex: 0,
      click: () => chooseEdge(edge),
      keydown: (event) => event.key === "Enter" && chooseEdge(edge),
    }),
  );

  function chooseEdge(edge) {
    chosen = edge;
    for (const element of document.querySelectorAll("[data-edge]")) {
      element.classList.toggle("chosen", +element.dataset.edge === edge?.row);
    }
    showEvidence(edge);
  }

  function chooseVariable(variable) {
    centre = variable;
    search.value = data.names[variable] ?? "";
    update();
  }

  function overview(total) {
    const layout = overviewLayout(network, edges, isListed), drawn = layout[2].length;
    if (search.value.trim()) return [layout, "No variable has that name."];
    if (!total) return [layout, "No edge is listed at this rate."];
    return [layout, drawn < total ? `Only ${drawn} of these edges are drawn: the most certain, with their loops. Find a variable to see all of its own.` : ""];
  }

  function neighbours(rows) {
    const [causes, effects] = ["effect", "cause"].map((end) => rows.filter((edge) => edge[end] === centre));
    const name = data.names[centre], sentences = [`${name} has ${count(causes.length, "cause")} and ${count(effects.length, "effect")} at this rate.`];
    if (unmoved.has(centre)) sentences.push(`No experiment clearly moved ${name}, so there is no evidence on its effects. It may well have some.`);
    if (Math.max(causes.length, effects.length) > MOST_NEIGHBOURS) sentences.push("The most certain are drawn, and the table has them all.");
    return [neighbourLayout(centre, causes, effects), sentences.join(" ")];
  }

  function update() {
    const listed = edges.filter(isListed), rate = network.rates[slider.valueAsNumber], total = network.totals[slider.valueAsNumber];
    const rows = centre < 0 ? listed : listed.filter((edge) => touches(edge, centre));
    const [layout, caption] = centre < 0 ? overview(total) : neighbours(rows);
    const looped = new Set(listed.filter(inLoop).map((edge) => edge.cause));
    const chooseAndReveal = (edge) => {
      chooseEdge(edge);
      byId("evidence").scrollIntoView({ block: "nearest", behavior: "smooth" });
    };
    const picture = networkPicture(...layout, { looped, centre, chooseVariable, chooseEdge: chooseAndReveal });
    byId("drawing").replaceChildren(layout[1].length ? picture : "");
    byId("listed").textContent = `${rate ?? "any"}: ${count(total, "edge")}`;
    slider.setAttribute("aria-valuetext", byId("listed").textContent);
    byId("focus").textContent = caption;
    byId("whole").hidden = centre < 0;
    showRows(rows);
    chooseEdge(rows.includes(chosen) ? chosen : rows[0]);
  }

  search.addEventListener("input", () => {
    centre = find(data.names, search.value);
    update();
  });
  slider.addEventListener("input", update);
  byId("whole").addEventListener("click", () => chooseVariable(-1));
  suggest("names", data.names);
  slider.value = network.step;
  // A network that is too large to draw opens on its best-connected variable.
  const degrees = data.names.map(() => 0), listed = edges.filter(isListed);
  for (const edge of listed) for (const end of [edge.cause, edge.effect]) degrees[end]++;
  const fits = overviewLayout(network, edges, isListed)[2].length === listed.length;
  chooseVariable(fits ? -1 : degrees.indexOf(largest(degrees, 0)));
}
