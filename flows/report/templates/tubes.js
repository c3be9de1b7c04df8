// Each check's tube, over time or in the plane of two states. Users' names only ever become text nodes.

(() => {
  const WIDTH = 760, HEIGHT = 400, LEFT = 70, BOTTOM = 44, EDGE = 10, TIME = -1;
  const COLORS = { tube: "#9ecae1", from: "#1f2933", always: "#009e73", avoid: "#d55e00", end: "#7b52ab", reach: "#e69f00", witness: "#b3003c" };
  const round = value => String(Number(value.toPrecision(10))).replace("-", "−");
  const svg = (tag, attributes, ...children) => {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    element.append(...children);
    return element;
  };
  const html = (tag, properties, ...children) => {
    const element = Object.assign(document.createElement(tag), properties);
    element.append(...children);
    return element;
  };
  const corners = ([left, right], [bottom, top]) => [[left, bottom], [right, bottom], [right, top], [left, top]];

  // Each shape is a kind and its points.
  function shapesOf(check, axes) {
    const span = (lower, upper, times) => corners(...axes.map(axis => axis === TIME ? times : [lower[axis], upper[axis]]));
    const half = check.continuous ? 0 : check.unit / 2;
    const shapes = check.lower.flatMap((groups, time) => groups.map((lower, group) =>
      ["tube", span(lower, check.upper[time][group], [time * check.unit - half, (time + 1) * check.unit - half])]));
    for (const { name, times, pieces } of check.sets) {
      for (const { lower, upper, outlines } of pieces) {
        shapes.push([name, outlines[axes] ?? outlines[axes.toReversed()]?.map(point => point.toReversed()) ?? span(lower, upper, times)]);
      }
    }
    check.paths.forEach((path, index) => {
      const points = path.map((state, at) => axes.map(axis => axis === TIME ? check.duration * at / (path.length - 1) : state[axis]));
      const isWitness = check.witness !== null && index === check.paths.length - 1;
      shapes.push([isWitness ? "witness" : "trajectory", points.filter(point => !point.includes(null))]);
      const failing = isWitness && points[Math.round(check.witness / check.duration * (path.length - 1))];
      if (failing && !failing.includes(null)) shapes.push(["violation", [failing]]);
    });
    return shapes;
  }

  function ticks([low, high]) {
    const power = 10 ** Math.floor(Math.log10((high - low) / 6)), step = power * [1, 2, 5, 10].find(factor => factor * power * 7 >= high - low);
    return Array.from({ length: Math.floor(high / step) - Math.ceil(low / step) + 1 }, (_, k) => (Math.ceil(low / step) + k) * step);
  }

  function draw(check, axes, labels) {
    const shapes = shapesOf(check, axes), framed = shapes.filter(([kind]) => kind === "tube").flatMap(([, points]) => points);
    const ranges = [0, 1].map(side => {
      const low = framed.reduce((least, point) => Math.min(least, point[side]), Infinity);
      const high = framed.reduce((most, point) => Math.max(most, point[side]), -Infinity);
      const room = Math.max(high - low, 1e-6 * Math.abs(high), 1e-12) * (axes[side] === TIME ? 0.02 : 0.15);
      return [low - room, high + room];
    });
    const share = (value, side) => (value - ranges[side][0]) / (ranges[side][1] - ranges[side][0]);
    const width = WIDTH - LEFT - EDGE, height = HEIGHT - BOTTOM - EDGE, place = ([x, y]) => [share(x, 0) * width, (1 - share(y, 1)) * height];
    const drawn = shapes.map(([kind, points]) => {
      const color = COLORS[kind], attributes = { class: kind, points: points.map(place).join(" ") };
      if (kind === "violation") return svg("circle", { class: kind, cx: place(points[0])[0], cy: place(points[0])[1], r: 5, fill: COLORS.witness });
      if (kind === "tube") return svg("polygon", { ...attributes, fill: color, stroke: color });
      if (kind === "witness" || !color) return svg("polyline", { ...attributes, fill: "none", stroke: color ?? "#1f2933", "stroke-width": color ? 2 : 0.6 });
      return svg("polygon", { ...attributes, fill: color, "fill-opacity": kind === "avoid" ? 0.3 : 0.06, stroke: color, "stroke-width": 2 });
    });
    const text = (x, y, anchor, words, more) => svg("text", { x, y, "text-anchor": anchor, "font-size": 12, fill: "#1f2933", ...more }, words);
    return svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${labels[1]} against ${labels[0]}` },
      svg("rect", { x: LEFT, y: EDGE, width, height, fill: "#fff", stroke: "#9aa5b1" }),
      svg("svg", { x: LEFT, y: EDGE, width, height }, ...drawn),
      ...ticks(ranges[0]).map(x => text(LEFT + share(x, 0) * width, EDGE + height + 16, "middle", round(x))),
      ...ticks(ranges[1]).map(y => text(LEFT - 6, EDGE + 4 + (1 - share(y, 1)) * height, "end", round(y))),
      text(LEFT + width / 2, HEIGHT - 6, "middle", labels[0]),
      text(-EDGE - height / 2, 12, "middle", labels[1], { transform: "rotate(-90)" }));
  }

  for (const check of JSON.parse(document.getElementById("tube-data").textContent)) {
    const names = [check.continuous ? "time" : "step", ...check.labels], figure = html("figure");
    const menus = [0, 1].map(side => html("select", { onchange: () => show() },
      ...names.map((name, index) => html("option", { value: index - 1, selected: index === side }, name)).slice(side)));
    const show = () => figure.replaceChildren(draw(check, menus.map(menu => Number(menu.value)), menus.map(menu => names[Number(menu.value) + 1])));
    const kinds = ["tube", ...check.sets.map(set => set.name), ...check.witness === null ? [] : ["witness"]];
    const legend = kinds.flatMap(kind => [html("span", { style: `color: ${COLORS[kind]}` }, " ■ "), kind]);
    document.getElementById("tubes").append(html("section", { className: "check" }, html("h2", {}, check.name),
      html("p", {}, html("label", {}, "Across ", menus[0]), " ", html("label", {}, "Up ", menus[1]), ...legend), figure,
      ...check.conditions.map(text => html("p", { className: "condition" }, `Not drawn, ${text}`))));
    show();
  }
  if (!document.getElementById("scene")) document.body.dataset.ready = "true";
})();
