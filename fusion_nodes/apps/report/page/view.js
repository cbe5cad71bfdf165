// A scene seen along one axis. Zoom counts from the fit, so the view suits a canvas of any size.

const LONGEST_AXIS = 1e4; // Pixels; an open direction has a far longer one.
const DASHES = { truth: [4, 3], corrected: [1.5, 2.5] };
const LABEL_PLACES = [12, 26, 42, 60].flatMap((reach) =>
  [[1, -1], [1, 1], [-1, -1], [-1, 1], [0, -1.3], [0, 1.3]].map(([x, y]) => [x * reach, y * reach]));

class View {
  constructor(canvas, scene, axes) {
    Object.assign(this, { canvas, scene, axes });
    this.fit();
  }

  fit() {
    const [low, high] = this.scene.bounds;
    this.centre = low.map((value, axis) => (value + high[axis]) / 2);
    this.zoom = 1;
  }

  get scale() {
    const [low, high] = this.scene.bounds, { clientWidth, clientHeight } = this.canvas;
    const [width, height] = this.axes().map((axis) => Math.max(high[axis] - low[axis], 1e-3));
    return 0.88 * this.zoom * Math.min(clientWidth / width, clientHeight / height);
  }

  // Move the centre by pixels, to the right and down.
  pan(right, down) {
    const [across, up] = this.axes();
    this.centre[across] += right / this.scale;
    this.centre[up] -= down / this.scale;
  }

  // Return the function from a point to its pixel.
  projection() {
    const [across, up] = this.axes(), { scale, centre } = this;
    const x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2;
    return (at) => [x + (at[across] - centre[across]) * scale, y - (at[up] - centre[up]) * scale];
  }

  reveal(point) {
    const [x, y] = this.projection()(point), { clientWidth, clientHeight } = this.canvas;
    if (x < 20 || y < 20 || x > clientWidth - 20 || y > clientHeight - 20) this.centre = [...point];
  }

  // The shape at a pixel; an estimate goes before the inputs that lie under it.
  shapeAt(shapes, x, y) {
    const place = this.projection(), { scale } = this;
    return least(shapes.filter((shape) => shape.at), (shape) => {
      const [u, v] = place(shape.at), distance = Math.hypot(u - x, v - y);
      if (distance > Math.max(16, (shape.outline?.[0] ?? 0) * scale)) return Infinity;
      return distance + (this.scene.layers[shape.layer].role === "output" ? 0 : 8);
    });
  }

  draw(shapes, chosen, trail) {
    const { pen, width, height } = prepared(this.canvas);
    const place = this.projection(), { scale } = this;
    const [ink, fault] = [colour("--ink"), colour("--error")];
    this.drawGrid(pen, width, height);
    for (const shape of shapes) this.drawShape(pen, place, scale, shape, ink);
    pen.setLineDash([]);
    Object.assign(pen, { strokeStyle: colour("--faint"), lineWidth: 1 });
    stroke(pen, trail.map(place));
    for (const shape of shapes) if (shape.fault && shape.at) ring(pen, place(shape.at), 9, fault);
    if (chosen) ring(pen, place(chosen.at), 13, ink);
    const named = shapes.filter((shape) => shape.text && shape.at && shape !== chosen);
    this.drawLabels(pen, place, [...(chosen ? [chosen] : []), ...named.reverse()], ink);
  }

  drawGrid(pen, width, height) {
    const { scale } = this, axes = this.axes();
    pen.strokeStyle = colour("--line");
    pen.fillStyle = colour("--faint");
    [width, height].forEach((size, side) => {
      const half = size / 2 / scale, middle = this.centre[axes[side]];
      for (const value of ticks(middle - half, middle + half, size / 70)) {
        const offset = (value - middle) * scale, at = size / 2 + (side ? -offset : offset);
        stroke(pen, side ? [[0, at], [width, at]] : [[at, 0], [at, height]]);
        if (!side && at > 30 && at < width - 80) pen.fillText(value, at + 3, height - 5);
        if (side && at > 34 && at < height - 20) pen.fillText(value, 4, at - 3);
      }
    });
    pen.fillText(`${"xyz"[axes[0]]} (m)`, width - 38, height - 5);
    pen.fillText(`${"xyz"[axes[1]]} (m)`, 4, 14);
  }

  drawShape(pen, place, scale, shape, ink) {
    const layer = this.scene.layers[shape.layer], isOutput = layer.role === "output";
    const faintly = (alpha, paint) => {
      pen.globalAlpha = alpha;
      paint();
      pen.globalAlpha = 1;
    };
    pen.strokeStyle = pen.fillStyle = layer.colour || ink;
    pen.lineWidth = isOutput ? 2 : layer.role === "corrected" ? 1.8 : 1.2;
    pen.setLineDash(DASHES[layer.role] ?? []);
    for (const path of shape.paths ?? []) {
      faintly(shape.box ? 0.25 : 1, () => stroke(pen, path.map(place)));
      if (shape.box) faintly(0.1, () => pen.fill());
    }
    if (!shape.at) return;
    const [x, y] = place(shape.at);
    const ellipse = (first, second, angle) => {
      const [a, b] = [first, second].map((size) => Math.min(size * scale, LONGEST_AXIS));
      pen.beginPath();
      pen.ellipse(x, y, a, b, -angle, 0, 2 * Math.PI);
    };
    if (shape.outline) {
      ellipse(...shape.outline);
      pen.stroke();
    }
    if (shape.region) {
      if (shape.cone) sector(pen, place(shape.cone.at), [x, y], shape.cone, this.axes(), scale);
      else ellipse(...shadow(shape.region, this.axes()));
      faintly(isOutput ? 0.4 : 0.14, () => pen.fill());
    }
    pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  }

  // Each label takes the nearest place that no other covers; one that finds none is left out.
  drawLabels(pen, place, shapes, ink) {
    const taken = [], { clientWidth, clientHeight } = this.canvas, paper = colour("--paper");
    pen.font = "600 12px system-ui, sans-serif";
    pen.lineWidth = 1;
    for (const shape of shapes) {
      const whole = shape.text ?? shape.id ?? "", [x, y] = place(shape.at);
      const text = whole.length > 24 ? `${whole.slice(0, 11)}…${whole.slice(-12)}` : whole;
      if (!text || x < 0 || y < 0 || x > clientWidth || y > clientHeight) continue;
      const width = pen.measureText(text).width + 6, height = 15;
      const spot = LABEL_PLACES
        .map(([right, down]) => [x + right + (Math.sign(right) - 1) * width / 2, y + down - height / 2])
        .find(([left, top]) =>
          left >= 0 && top >= 0 && left + width <= clientWidth && top + height <= clientHeight &&
          !taken.some(([u, v, w]) => left < u + w && u < left + width && Math.abs(top - v) < height));
      if (!spot) continue;
      const [left, top] = spot;
      taken.push([left, top, width]);
      pen.strokeStyle = this.scene.layers[shape.layer].colour || ink;
      stroke(pen, [[x, y], [Math.min(Math.max(x, left), left + width), top + height / 2]]);
      Object.assign(pen, { fillStyle: paper, globalAlpha: 0.85 });
      pen.fillRect(left, top, width, height);
      Object.assign(pen, { fillStyle: ink, globalAlpha: 1 });
      pen.fillText(text, left + 3, top + 12);
    }
  }
}

function drawImage(canvas, layer, shapes) {
  const { pen, width } = prepared(canvas), scale = width / layer.image[0];
  pen.strokeStyle = pen.fillStyle = layer.colour;
  pen.font = "10px system-ui, sans-serif";
  for (const shape of shapes.filter((each) => each.box)) {
    const [left, top, right, bottom] = shape.box.map((edge) => edge * scale);
    pen.strokeRect(left, top, right - left, bottom - top);
    if (pen.measureText(shape.label).width < right - left) pen.fillText(shape.label, left, top - 2);
  }
}
