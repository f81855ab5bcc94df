/** About `wanted` round numbers between low and high. */
function ticks(low, high, wanted = 4) {
  const rough = (high - low) / wanted, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1).map((index) => (first + index) * step);
}

/** The span of the finite `values`, with a margin. */
function extent(values) {
  const finite = values.filter(Number.isFinite);
  const [low, high] = [-largest(finite.map((value) => -value), -Infinity), largest(finite, -Infinity)];
  const margin = 0.08 * (high - low) || 1;
  return [low - margin, high + margin];
}

const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
const line = (x1, y1, x2, y2, stroke, more = {}) => svg("line", { x1, y1, x2, y2, stroke, ...more });

/** Empty axes that span `xs` and `ys`: the `picture`, the `area` to draw in, and the scales `x` and `y`. */
function axes(xs, ys, xTitle, yTitle, xLabel = number) {
  const [width, height, left, bottom] = [400, 270, 58, 228];
  const [across, up] = [extent(xs), extent(ys)];
  const [x, y] = [scale(across, left, width), scale(up, bottom, 0)];
  const grid = (tick) => (tick ? "#eceef1" : "#9aa2ab");
  // An inner <svg> clips what is drawn in it.
  const area = svg("svg", { x: left, width: width - left, height: bottom, viewBox: `${left} 0 ${width - left} ${bottom}` });
  const picture = svg(
    "svg",
    { viewBox: `0 -6 ${width + 12} ${height + 6}`, width: width + 12, role: "img", "aria-label": `${yTitle} against ${xTitle}` },
    ticks(...across).flatMap((tick) => [
      line(x(tick), 0, x(tick), bottom, grid(tick)),
      svg("text", { x: x(tick), y: bottom + 15 }, xLabel(tick)),
    ]),
    ticks(...up).flatMap((tick) => [
      line(left, y(tick), width, y(tick), grid(tick)),
      svg("text", { x: left - 5, y: y(tick) + 4, style: "text-anchor: end" }, number(tick)),
    ]),
    svg("text", { x: (left + width) / 2, y: height - 5 }, xTitle),
    svg("text", { transform: `translate(11 ${bottom / 2}) rotate(-90)` }, yTitle),
    area,
  );
  return { picture, area, x, y, across };
}

function tuningCurve({ symbol, tried, scores, chosen }) {
  const logs = tried.map(Math.log10), title = `${symbol} (chosen: ${number(chosen, 3)})`;
  const { picture, area, x, y } = axes(logs, scores, title, "score above the best", (log) => number(10 ** log));
  const points = logs.map((log, index) => [x(log), y(scores[index])]);
  area.append(
    svg("polyline", { points: points.join(" "), fill: "none", stroke: "#46698c" }),
    ...points.map(([cx, cy], index) => svg("circle", { cx, cy, r: 4, fill: tried[index] === chosen ? "#e08a00" : "#46698c" })),
  );
  return picture;
}
