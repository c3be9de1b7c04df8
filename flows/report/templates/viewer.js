// The controls around the plot, and what the pointer does on it. Users' names only ever become text nodes.

const byId = id => document.getElementById(id), canvas = byId("plot");
const make = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
};
const MARKS = { stable: "●", unstable: "○", undecided: "◍" };
let plot, renderTimer, drag = null;

function ramp(palette, from, to) {
  const bar = make("i"), stops = [0, 64, 128, 192, 255].map(level => `rgb(${palette.subarray(3 * level, 3 * level + 3)})`);
  bar.style.background = `linear-gradient(to right, ${stops})`;
  return [from, bar, to];
}

function toggle(key, ...label) {
  const onchange = event => {
    plot.hidden[event.target.checked ? "delete" : "add"](key);
    plot.render();
  };
  return make("label", {}, make("input", { type: "checkbox", checked: !plot.hidden.has(key), onchange }), ...label);
}

function showControls() {
  const { view, scene } = plot, { limits, palette } = scene.colorings[plot.coloring], items = [];
  byId("coloring").value = plot.coloring;
  byId("region-controls").hidden = !view.regions;
  const ends = plot.coloring === "action" ? ["action 0", String(limits[1] - 0.5)] : limits?.map((limit, side) => `${"≤≥"[side]} ${brief(limit, 3)}`);
  byId("scale").replaceChildren(...ends ? ramp(palette, ...ends) : []);
  for (const layer of view.layers) {
    const swatch = make("span", { className: "swatch" });
    swatch.style.background = layer.color;
    items.push(toggle(layer, swatch, layer.name));
    if (layer.shades) items.push(make("div", { className: "ramp" }, ...ramp(layer.shades, "step 0", String(layer.last))));
  }
  if (view.regions) items.push(toggle("borders", "borders of regions"));
  if (view.paths.length) items.push(toggle("trajectories", "sample trajectories"));
  if (view.equilibria.length) items.push(make("div", {}, [...new Set(view.equilibria.map(([, kind]) => `${MARKS[kind]} ${kind}`))].join(", ") + " equilibrium"));
  byId("layers").replaceChildren(...items);
  byId("help").textContent = "Drag to pan, scroll to zoom." + (view.regions ? " Point at a region to read it." : "") +
    (view.dynamic && scene.network ? " Click a state for its trajectory." : "");
}

function show(scene, index) {
  const view = scene.views[index];
  plot = new Plot(canvas, scene, view);
  [...byId("views").children].forEach((button, which) => button.setAttribute("aria-pressed", which === index));
  byId("caption").textContent = view.title;
  byId("pointed").hidden = true;
  byId("trajectory").textContent = "";
  showControls();
  plot.render();
}

function moved() {
  plot.draw();
  clearTimeout(renderTimer);
  renderTimer = setTimeout(() => plot.render(), 90);
}

const pointerAt = event => {
  const box = canvas.getBoundingClientRect();
  return plot.fromScreen([event.clientX - box.left, event.clientY - box.top]);
};
const isShown = point => point.every((value, axis) => value >= plot.window.lower[axis] && value <= plot.window.upper[axis]);
const stateAt = point => plot.view.origin.map((value, axis) => value + dot(plot.view.basis[axis], point));

function pointAt(point) {
  const { scene, view } = plot, polygon = view.regions && isShown(point) ? polygonAt(view.regions, plot.xs, plot.ys, ...point) : -1;
  if (polygon < 0) return;
  byId("pointed").hidden = false;
  byId("position").textContent = point.slice(0, view.graph ? 1 : 2).map((value, axis) => `${view.labels[axis]} = ${brief(value, 6)}`).join("\n");
  const region = view.regions.values[polygon];
  if (plot.pointed?.region === region) return;
  const neighbors = neighborsOf(scene, region);
  byId("region-id").textContent = idOf(scene, region);
  byId("region-map").textContent = describeMap(scene.network, stateAt(point));
  byId("region-neighbors").textContent = neighbors.map(other => idOf(scene, other)).sort().join("\n") || "none";
  const around = plot.outlines(view.regions, other => neighbors.includes(view.regions.values[other]));
  plot.pointed = { region, around, own: plot.outlines(view.regions, other => other === polygon) };
  plot.draw();
}

function launch(point) {
  const { scene, view } = plot;
  if (!view.dynamic || !scene.network || !isShown(point)) return;
  const { states, fate } = follow(scene, stateAt(point));
  const places = states.map(state => view.projection.map(row => dot(row, state.map((value, axis) => value - view.origin[axis]))));
  plot.path = view.graph ? places.flatMap(([x], step) => step ? [[places[step - 1][0], x], [x, x]] : [[x, x]]) : places;
  byId("trajectory").textContent = `The clicked state ${fate}${states[0].length > 2 ? " (drawn as a projection)" : ""}.`;
  plot.draw();
}

function listen() {
  canvas.onpointerdown = event => {
    drag = { anchor: pointerAt(event), from: [event.clientX, event.clientY], hasMoved: false };
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = event => {
    const point = pointerAt(event);
    if (!drag) return pointAt(point);
    drag.hasMoved ||= Math.hypot(event.clientX - drag.from[0], event.clientY - drag.from[1]) > 3;
    if (!drag.hasMoved) return;
    for (const side of ["lower", "upper"]) plot.window[side] = plot.window[side].map((value, axis) => value + drag.anchor[axis] - point[axis]);
    moved();
  };
  canvas.onpointerup = event => {
    if (drag && !drag.hasMoved) [pointAt, launch].forEach(action => action(pointerAt(event)));
    drag = null;
  };
  canvas.addEventListener("wheel", event => {
    const point = pointerAt(event), { view, window } = plot;
    if (!isShown(point)) return;
    event.preventDefault();
    const share = (window.upper[0] - window.lower[0]) / (view.upper[0] - view.lower[0]);
    const factor = Math.min(Math.max(share * Math.exp(event.deltaY * (event.deltaMode ? 0.06 : 0.002)), 2e-6), 4) / share;
    for (const side of ["lower", "upper"]) window[side] = window[side].map((value, axis) => point[axis] + factor * (value - point[axis]));
    moved();
  }, { passive: false });
  byId("reset").onclick = () => { plot.reset(); plot.render(); };
  byId("coloring").onchange = event => {
    plot.coloring = event.target.value;
    // Sets would hide the colours that were just asked for.
    for (const layer of plot.view.layers) plot.hidden[plot.coloring === "plain" ? "delete" : "add"](layer);
    showControls();
    plot.render();
  };
  addEventListener("resize", moved);
}

unpack(JSON.parse(byId("scene").textContent)).then(scene => {
  const words = { plain: "plain", random: "at random", determinant: "by determinant", "spectral-radius": "by spectral radius", action: "by action" };
  byId("coloring").append(...Object.keys(scene.colorings).map(value => make("option", { value }, words[value])));
  byId("views").append(...scene.views.map((view, index) => {
    const text = `${view.heading && view.heading + ": "}${view.labels[0]} × ${view.labels[1]}`;
    return make("button", { type: "button", onclick: () => show(scene, index) }, text);
  }));
  byId("views").hidden = scene.views.length < 2;
  show(scene, 0);
  listen();
  document.body.dataset.ready = "true";
});
