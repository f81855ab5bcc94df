const MOST_LABELLED = 4;

/** Returns the function that shows, for a link, the shifts that support it. */
function evidencePanel(container, evidence) {
  const [values, direct] = evidence ? [floats(evidence.points), bytes(evidence.direct)] : [];

  function pointsOf(edge) {
    const first = evidence.starts[edge.edge];
    return range(evidence.starts[edge.edge + 1] - first).map((offset) => {
      const index = first + offset, [x, xError, y, yError] = values.subarray(4 * index, 4 * index + 4);
      return { target: evidence.targets[evidence.rows[index]], direct: direct[index], x, y, dx: 1.96 * xError, dy: 1.96 * yError };
    });
  }

  return (edge, isDirect) => {
    if (!edge) return container.replaceChildren();
    const [cause, effect] = [nameOf(edge.cause), nameOf(edge.effect)], points = evidence && isDirect ? pointsOf(edge) : [];
    const note = (text) => html("p", { class: "note" }, text);
    container.replaceChildren(html("h3", {}, `${cause} → ${effect}`));
    if (!isDirect) return container.append(...linkEvidence(edge, cause, effect), note("The data do not show that this link is a direct edge, so it has no weight."));
    container.append(html("p", {}, `One unit more of ${cause} ${direction(edge.weight)} ${effect} by ${number(Math.abs(edge.weight))}.`));
    if (!evidence) container.append(note("This fit holds no responses, so the shifts cannot be shown."));
    else if (!points.length) {
      container.append(html("p", { class: "warning" }, `No intervention clearly shifted ${cause} without targeting ${effect}, so the shifts of the means do not confirm this edge.`));
    } else {
      container.append(
        shiftPlot(points, edge, cause, effect),
        note(`Each point is an intervention that shifts ${cause} and does not target ${effect}, in the data's units and with 95% intervals. Filled ones target ${cause}; hollow ones reach it by other paths. The line is what this edge alone predicts: other causes of ${effect} can move a point off it.`),
      );
      if (!points.some((point) => point.direct)) {
        container.append(html("p", { class: "warning" }, `Only interventions on other variables clearly shifted ${cause}, so the evidence is indirect.`));
      }
    }
    if (!edge.determined) container.append(note(`The design alone does not determine the causes of ${effect}, so this edge also rests on their being few.`));
  };
}

/** What a link says, and how the interventions on its cause shifted its effect, if the map holds them. */
function linkEvidence(link, cause, effect) {
  const claim = link.kind === "acts through" ? `The effects of ${cause} include those of ${effect}.` : `${cause} ${direction(link.sign)} the level of ${effect}, and no other target accounts for that.`;
  const { targets, variables, shifts } = data.responses ?? { targets: [], variables: [] }, column = variables.indexOf(effect);
  const rows = range(targets.length).filter((row) => column >= 0 && targets[row] !== effect && cause.split("|").includes(targets[row]));
  const shift = (row) => signed(shifts[row * variables.length + column]);
  return [html("p", {}, claim), html("ul", {}, rows.map((row) => html("li", {}, `Intervening on ${targets[row]} shifts it by ${shift(row)} SD.`)))];
}

function shiftPlot(points, edge, cause, effect) {
  const xs = points.flatMap((point) => [point.x - point.dx, point.x + point.dx]);
  const ys = points.flatMap((point) => [point.y - point.dy, point.y + point.dy]);
  const { picture, area, x, y, across } = axes([0, ...xs], [0, ...ys], `shift of ${shorten(cause)}`, `shift of ${shorten(effect)}`);
  const [low, high] = across, colour = `var(--${direction(edge.weight)})`;
  area.append(line(x(low), y(edge.weight * low), x(high), y(edge.weight * high), colour, { "stroke-width": 1.5 }));
  points.forEach((point, rank) => {
    const [cx, cy] = [x(point.x), y(point.y)];
    const tip = `Intervening on ${point.target}\n${cause}: ${signed(point.x)} ± ${number(point.dx)}\n${effect}: ${signed(point.y)} ± ${number(point.dy)}`;
    area.append(
      line(x(point.x - point.dx), cy, x(point.x + point.dx), cy, "#9aa2ab"),
      line(cx, y(point.y - point.dy), cx, y(point.y + point.dy), "#9aa2ab"),
      svg("circle", { cx, cy, r: point.direct ? 5.5 : 4, stroke: "#1c2b3a", fill: point.direct ? "#1c2b3a" : "#fff", tip }),
    );
    const isNear = (other) => Math.abs(x(other.x) - cx) < 50 && Math.abs(y(other.y) - cy) < 13;
    if (rank >= MOST_LABELLED || points.slice(0, rank).some(isNear)) return;
    const side = cx > x((low + high) / 2) ? -1 : 1, style = `text-anchor: ${side > 0 ? "start" : "end"}`;
    picture.append(svg("text", { x: cx + 8 * side, y: cy - 6, style, "pointer-events": "none" }, shorten(point.target)));
  });
  return picture;
}
