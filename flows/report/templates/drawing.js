// One view on a canvas: its polygons as a picture, and axes, lines and marks over that.

const MARGIN = { left: 70, right: 26, top: 8, bottom: 48 }, INK = "#1f2933", SHARPNESS = Math.max(1.5, Math.min(devicePixelRatio, 2));

class Plot {
  constructor(canvas, scene, view) {
    Object.assign(this, { canvas, scene, view, hidden: new Set(), pointed: null, path: null, picture: null });
    this.coloring = view.layers.length ? "plain" : this.scene.colorings.action ? "action" : "random";
    const place = (values, axis) => Float64Array.from(values, v => view.lower[axis] + v / scene.grid * (view.upper[axis] - view.lower[axis]));
    [this.xs, this.ys] = [place(view.x, 0), place(view.y, 1)];
    this.reset();
  }

  reset() {
    this.window = { lower: [...this.view.lower], upper: [...this.view.upper] };
  }

  get size() {
    return [this.canvas.clientWidth - MARGIN.left - MARGIN.right, this.canvas.clientHeight - MARGIN.top - MARGIN.bottom];
  }

  // From the view's coordinates to CSS pixels on the canvas, and back.
  toScreen([x, y]) {
    const { lower, upper } = this.window, [width, height] = this.size;
    return [MARGIN.left + (x - lower[0]) / (upper[0] - lower[0]) * width, MARGIN.top + (upper[1] - y) / (upper[1] - lower[1]) * height];
  }

  fromScreen([x, y]) {
    const { lower, upper } = this.window, [width, height] = this.size;
    return [lower[0] + (x - MARGIN.left) / width * (upper[0] - lower[0]), upper[1] - (y - MARGIN.top) / height * (upper[1] - lower[1])];
  }

  render() {
    const [width, height] = this.size.map(extent => Math.max(1, Math.round(extent * SHARPNESS))), { lower, upper } = this.window;
    const xs = this.xs.map(x => (x - lower[0]) / (upper[0] - lower[0]) * width);
    const ys = this.ys.map(y => (upper[1] - y) / (upper[1] - lower[1]) * height);
    const image = new ImageData(width, height), pixels = image.data.fill(255), { regions, layers } = this.view;
    const owners = regions && rasterize(regions, xs, ys, width, height);
    if (owners) {
      const { levels, palette } = this.scene.colorings[this.coloring], ids = this.scene.ids, numbers = regions.values;
      paint(pixels, owners, palette, levels ? polygon => levels[numbers[polygon]] : polygon => ids[12 * numbers[polygon]], 1);
    }
    for (const layer of layers.filter(layer => !this.hidden.has(layer))) {
      const palette = layer.shades || [1, 3, 5].map(at => parseInt(layer.color.slice(at, at + 2), 16));
      const levelOf = layer.shades ? polygon => Math.floor(255 * layer.polygons.values[polygon] / (layer.last || 1)) : () => 0;
      const opacity = layer.overlay ? 0.65 : this.coloring === "plain" ? 1 : 0.55;
      paint(pixels, rasterize(layer.polygons, xs, ys, width, height), palette, levelOf, opacity);
    }
    if (owners && !this.hidden.has("borders")) paintBorders(pixels, owners, width);
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    this.picture = { canvas, corners: [[lower[0], upper[1]], [upper[0], lower[1]]] };
    this.draw();
  }

  // Quick enough for every movement: the picture is only stretched until `render` makes it anew.
  draw() {
    const { canvas, view } = this, pen = canvas.getContext("2d"), [width, height] = this.size;
    [canvas.width, canvas.height] = [canvas.clientWidth * SHARPNESS, canvas.clientHeight * SHARPNESS];
    pen.scale(SHARPNESS, SHARPNESS);
    this.drawAxes(pen);
    pen.beginPath();
    pen.rect(MARGIN.left, MARGIN.top, width, height);
    pen.stroke();
    pen.clip();
    const [[left, top], [right, bottom]] = this.picture.corners.map(corner => this.toScreen(corner));
    pen.drawImage(this.picture.canvas, left, top, right - left, bottom - top);
    pen.lineCap = pen.lineJoin = "round";
    for (const layer of view.layers.filter(layer => !this.hidden.has(layer))) {
      layer.thin ??= this.outlines(layer.polygons, polygon => layer.polygons.counts[polygon] < 3);
      for (const line of layer.thin) this.stroke(pen, [...line, line[0]], layer.color, line.length > 1 ? 2.5 : 6);
    }
    for (const curve of view.curves) this.stroke(pen, curve, INK, 2);
    if (view.graph && view.dynamic) this.stroke(pen, [view.lower[0], view.upper[0]].map(x => [x, x]), "#7b8794", 1);
    for (const path of this.hidden.has("trajectories") ? [] : view.paths) {
      this.stroke(pen, path, INK + "b0", 1);
      this.mark(pen, path[0], 2.5, INK, INK);
    }
    for (const ring of this.pointed?.around ?? []) this.stroke(pen, [...ring, ring[0]], INK, 1);
    for (const ring of this.pointed?.own ?? []) this.stroke(pen, [...ring, ring[0]], "#e69f00", 2.5);
    if (this.path) {
      this.stroke(pen, this.path, "#b3003c", 1.6);
      for (const point of this.path) this.mark(pen, point, 2, "#b3003c", "#b3003c");
    }
    for (const [point, stability] of view.equilibria) {
      this.mark(pen, point, 5, { stable: INK, unstable: "#fff" }[stability] ?? "#aaa", stability === "stable" ? "#fff" : INK);
    }
  }

  drawAxes(pen) {
    const [width, height] = this.size, base = MARGIN.top + height;
    Object.assign(pen, { font: "12px system-ui, sans-serif", fillStyle: INK, strokeStyle: "#9aa5b1", textBaseline: "middle" });
    for (const axis of [0, 1]) {
      const low = this.window.lower[axis], high = this.window.upper[axis];
      const rough = (high - low) / (axis ? height / 70 : width / 100), power = 10 ** Math.floor(Math.log10(rough));
      const step = power * [1, 2, 5, 10].find(factor => factor * power >= 0.8 * rough);
      pen.textAlign = axis ? "right" : "center";
      for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
        const at = this.toScreen([tick * step, tick * step])[axis], label = brief(tick * step, 12);
        pen.fillText(label, ...axis ? [MARGIN.left - 8, at, 46] : [at, base + 15]);
        pen.fillRect(...axis ? [MARGIN.left - 4, at - 0.5, 4, 1] : [at - 0.5, base, 1, 4]);
      }
    }
    Object.assign(pen, { font: "14px system-ui, sans-serif", textAlign: "center" });
    pen.fillText(this.view.labels[0], MARGIN.left + width / 2, base + 37, width);
    pen.save();
    pen.translate(9, MARGIN.top + height / 2);
    pen.rotate(-Math.PI / 2);
    pen.fillText(this.view.labels[1], 0, 0, height);
    pen.restore();
  }

  outlines({ counts, corners }, isWanted) {
    const rings = [];
    for (let polygon = 0, start = 0; polygon < counts.length; start += counts[polygon++]) {
      if (isWanted(polygon)) rings.push(Array.from(corners.subarray(start, start + counts[polygon]), k => [this.xs[k], this.ys[k]]));
    }
    return rings;
  }

  stroke(pen, points, strokeStyle, lineWidth) {
    Object.assign(pen, { strokeStyle, lineWidth }).beginPath();
    for (const point of points) pen.lineTo(...this.toScreen(point));
    pen.stroke();
  }

  mark(pen, point, radius, fillStyle, strokeStyle) {
    Object.assign(pen, { fillStyle, strokeStyle, lineWidth: radius / 3.5 }).beginPath();
    pen.arc(...this.toScreen(point), radius, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  }
}
