const MOST_NEIGHBOURS = 16; // on each side

/** A picture of `boxes` [variable, x, y, half its width] and `arrows` [edge, the curve's three points]. */
function networkPicture(view, boxes, arrows, { looped, centre, chooseVariable, chooseEdge }) {
  const curves = arrows.map(([edge, x0, y0, x1, y1, x2, y2]) => {
    const d = `M${x0},${y0} Q${x1},${y1} ${x2},${y2}`, angle = (Math.atan2(y2 - y1, x2 - x1) * 180) / Math.PI;
    const tip = `${data.names[edge.cause]} → ${data.names[edge.effect]}\nweight ${signed(edge.weight)}, q ${qValue(edge)}`;
    return svg(
      "g",
      { class: `edge ${direction(edge.weight)}`, "data-edge": edge.row, click: () => chooseEdge(edge), tip },
      svg("path", { class: "reach", d }),
      svg("path", { class: "line", d }),
      svg("path", { class: "head", d: "M-1,-4.5 L9,0 L-1,4.5 z", transform: `translate(${x2} ${y2}) rotate(${angle})` }),
    );
  });
  const spotlight = (variable) =>
    arrows.forEach(([edge], index) => curves[index].classList.toggle("dim", variable !== null && !touches(edge, variable)));
  const nodes = boxes.map(([variable, x, y, half]) =>
    svg(
      "g",
      {
        class: `node ${looped.has(variable) ? "looped" : ""} ${variable === centre ? "centre" : ""}`,
        transform: `translate(${x} ${y})`,
        click: () => chooseVariable(variable),
        pointerenter: () => spotlight(variable),
        pointerleave: () => spotlight(null),
      },
      svg("rect", { x: -half, y: -11, width: 2 * half, height: 22, rx: 6 }),
      svg("text", { y: 4 }, shorten(data.names[variable])),
    ),
  );
  const label = "The network, with arrows from cause to effect";
  return svg("svg", { viewBox: view.join(" "), width: 1.2 * view[2], role: "img", "aria-label": label }, curves, nodes);
}

const touches = (edge, variable) => edge.cause === variable || edge.effect === variable;
const qValue = (edge) => (edge.q_value !== null && edge.q_value < 1e-6 ? "< 1e−6" : number(edge.q_value));

/** The layout of the whole network, less what is not `isListed`. */
function overviewLayout(network, edges, isListed) {
  const arrows = network.arrows.map(([row, ...points]) => [edges[row], ...points]).filter(([edge]) => isListed(edge));
  const boxes = network.boxes.filter(([variable]) => arrows.some(([edge]) => touches(edge, variable)));
  return [network.view, boxes, arrows];
}

/** A variable between its causes, on the left, and its effects. */
function neighbourLayout(centre, causes, effects) {
  const half = (variable) => labelWidth(data.names[variable]) / 2 + 9;
  const boxes = [[centre, 0, 0, half(centre)]], arrows = [];
  for (const [side, all] of [[-1, causes], [1, effects]]) {
    all.slice(0, MOST_NEIGHBOURS).forEach((edge, index, shown) => {
      const other = side < 0 ? edge.cause : edge.effect, place = index - (shown.length - 1) / 2;
      const [far, y, near, nearY] = [side * 240, 30 * place, side * half(centre), (18 * place) / shown.length];
      boxes.push([other, far + side * half(other), y, half(other)]);
      const bend = [(far + near) / 2, y];
      arrows.push(side < 0 ? [edge, far, y, ...bend, near - 9, 2 * nearY] : [edge, near, nearY, ...bend, far - 9, y]);
    });
  }
  const height = 30 * clamp(Math.max(causes.length, effects.length), 1, MOST_NEIGHBOURS) + 20;
  return [[-440, -height / 2, 880, height], boxes, arrows];
}
