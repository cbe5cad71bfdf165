// Plays the scenes of the report. Users' text is only ever drawn on a canvas or set as textContent.
"use strict";

const VIEWS = { "x–y": [0, 1], "x–z": [0, 2], "y–z": [1, 2] };
const LONGEST_AXIS = 1e4; // Pixels; an open direction has a far longer one.

const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);

function prepared(canvas) {
  const ratio = window.devicePixelRatio || 1;
  const width = canvas.clientWidth, height = canvas.clientHeight;
  canvas.width = width * ratio;
  canvas.height = height * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "12px system-ui, sans-serif";
  return { pen, width, height };
}

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 50) || 0;
  return Array.from({ length }, (_, index) => +((first + index) * step).toPrecision(12));
}

function stroke(pen, points) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  pen.stroke();
}

class Player {
  constructor(section, scene) {
    this.scene = scene;
    this.find = (selector) => section.querySelector(selector);
    this.slider = this.find("input[type=range]");
    this.hidden = new Set();
    this.playing = null;
    this.fit();
    this.listen(section);
    this.draw();
  }

  get index() { return +this.slider.value; }
  get axes() { return VIEWS[this.find("select.plane")?.value ?? "x–y"]; }

  listen(section) {
    const view = this.find("canvas.view"), chart = this.find("canvas.chart");
    const on = (target, name, action) => target?.addEventListener(name, (event) => {
      action(event);
      this.draw();
    });
    on(this.slider, "input", () => this.pause());
    on(this.find("button.play"), "click", () => (this.playing ? this.pause() : this.play()));
    on(this.find("button.fit"), "click", () => this.fit());
    on(this.find("button.in"), "click", () => { this.scale *= 2; });
    on(this.find("button.out"), "click", () => { this.scale /= 2; });
    on(this.find("select.plane"), "change", () => this.fit());
    on(window, "resize", () => {});
    section.querySelectorAll(".legend input").forEach((box, layer) =>
      on(box, "change", () => this.hidden[box.checked ? "delete" : "add"](layer)));
    view.addEventListener("pointermove", (event) => {
      if (!event.buttons) return;
      this.centre[0] -= event.movementX / this.scale;
      this.centre[1] += event.movementY / this.scale;
      this.draw();
    });
    on(view, "dblclick", (event) => {
      this.centre[0] += (event.offsetX - view.clientWidth / 2) / this.scale;
      this.centre[1] -= (event.offsetY - view.clientHeight / 2) / this.scale;
      this.scale *= 3;
    });
    on(chart, "click", (event) => {
      this.pause();
      this.seek(this.chartTime(event.offsetX));
    });
  }

  fit() {
    const view = this.find("canvas.view"), [low, high] = this.scene.bounds;
    const [width, height] = this.axes.map((axis) => Math.max(high[axis] - low[axis], 1e-3));
    this.centre = this.axes.map((axis) => (low[axis] + high[axis]) / 2);
    this.scale = 0.88 * Math.min(view.clientWidth / width, view.clientHeight / height);
  }

  seek(time) {
    const after = this.scene.times.findIndex((other) => other > time);
    this.slider.value = after < 0 ? this.slider.max : Math.max(after - 1, 0);
  }

  play() {
    if (this.slider.value === this.slider.max) this.slider.value = 0;
    let time = this.scene.times[this.index], last = performance.now();
    const advance = (now) => {
      time += Math.max(now - last, 0) / 1000 * this.find("select.speed").value;
      last = now;
      this.seek(time);
      // A long pause in the data is skipped.
      time = Math.max(time, (this.scene.times[this.index + 1] ?? 0) - 1);
      this.playing = requestAnimationFrame(advance);
      if (this.slider.value === this.slider.max) this.pause();
      this.draw();
    };
    this.playing = requestAnimationFrame(advance);
    this.find("button.play").textContent = "Pause";
  }

  pause() {
    cancelAnimationFrame(this.playing);
    this.playing = null;
    this.find("button.play").textContent = "Play";
  }

  draw() {
    const { times, frames, fixed, captions } = this.scene;
    const { pen, width, height } = prepared(this.find("canvas.view"));
    const [across, up] = this.axes;
    const place = (point) => [
      width / 2 + (point[across] - this.centre[0]) * this.scale,
      height / 2 - (point[up] - this.centre[1]) * this.scale,
    ];
    this.drawGrid(pen, width, height);
    for (const shape of [...fixed, ...frames[this.index]]) {
      if (!this.hidden.has(shape.layer)) this.drawShape(pen, place, shape);
    }
    this.find("output").textContent =
      `${times[this.index].toFixed(2)} of ${times.at(-1).toFixed(2)} s`;
    this.find(".caption").textContent = captions[this.index] || "\u00a0";
    if (this.scene.errors.length) this.drawChart();
  }

  drawGrid(pen, width, height) {
    pen.strokeStyle = colour("--line");
    pen.fillStyle = colour("--faint");
    [width, height].forEach((size, side) => {
      const half = size / 2 / this.scale, middle = this.centre[side];
      for (const value of ticks(middle - half, middle + half, size / 70)) {
        const offset = (value - middle) * this.scale, at = size / 2 + (side ? -offset : offset);
        stroke(pen, side ? [[0, at], [width, at]] : [[at, 0], [at, height]]);
        if (!side && at > 30 && at < width - 80) pen.fillText(value, at + 3, height - 5);
        if (side && at > 34 && at < height - 20) pen.fillText(value, 4, at - 3);
      }
    });
    pen.fillText(`${"xyz"[this.axes[0]]} (m)`, width - 38, height - 5);
    pen.fillText(`${"xyz"[this.axes[1]]} (m)`, 4, 14);
  }

  drawShape(pen, place, shape) {
    const layer = this.scene.layers[shape.layer];
    pen.strokeStyle = pen.fillStyle = layer.colour || colour("--ink");
    pen.lineWidth = layer.role === "output" ? 2 : 1.2;
    pen.setLineDash(layer.role === "truth" ? [4, 3] : []);
    for (const path of shape.paths ?? []) stroke(pen, path.map(place));
    if (!shape.at) return;
    const [x, y] = place(shape.at);
    const ellipse = (first, second, angle) => {
      const [a, b] = [first, second].map((size) => Math.min(size * this.scale, LONGEST_AXIS));
      pen.beginPath();
      pen.ellipse(x, y, a, b, -angle, 0, 2 * Math.PI);
    };
    if (shape.outline) {
      ellipse(...shape.outline);
      pen.stroke();
    }
    if (shape.region) {
      // The shadow of an ellipsoid is the ellipse of its matrix's 2 × 2 block.
      const [i, j] = this.axes, m = shape.region;
      const mean = (m[i][i] + m[j][j]) / 2, half = (m[i][i] - m[j][j]) / 2;
      const spread = Math.hypot(half, m[i][j]);
      const minor = Math.sqrt(Math.max(mean - spread, 0));
      ellipse(Math.sqrt(mean + spread), minor, Math.atan2(m[i][j], half) / 2);
      pen.globalAlpha = layer.role === "output" ? 0.4 : 0.14;
      pen.fill();
      pen.globalAlpha = 1;
    }
    pen.fillRect(x - 1.5, y - 1.5, 3, 3);
    if (shape.text) pen.fillText(shape.text, x + 7, y - 8);
  }

  drawChart() {
    const { pen, width, height } = prepared(this.find("canvas.chart"));
    const { errors, times } = this.scene, left = 48, bottom = height - 20;
    const sorted = errors.flatMap(([, error, bound]) => [error, bound]).sort((a, b) => a - b);
    const top = 1.25 * Math.max(sorted[Math.ceil(0.97 * (sorted.length - 1))], 1e-6);
    const span = Math.max(times.at(-1), 1e-3), x = (time) => left + time / span * (width - left - 24);
    const y = (value) => bottom - Math.min(value / top, 1) * (bottom - 6);
    this.chartTime = (pixel) => (pixel - left) / (width - left - 24) * span;
    pen.strokeStyle = colour("--line");
    pen.fillStyle = colour("--faint");
    for (const value of ticks(0, top, 5)) {
      stroke(pen, [[left, y(value)], [width, y(value)]]);
      pen.fillText(value, 4, y(value) + 4);
    }
    for (const time of ticks(0, span, width / 90)) pen.fillText(`${time} s`, x(time) - 4, height - 5);
    const output = this.scene.layers.find((layer) => layer.role === "output").colour;
    for (const [time, error, bound, inside] of errors) {
      pen.globalAlpha = 0.35;
      pen.fillStyle = colour("--faint");
      pen.fillRect(x(time) - 1.5, y(bound), 3, 1);
      pen.globalAlpha = 0.9;
      pen.fillStyle = inside ? output : colour("--error");
      pen.fillRect(x(time) - 1, y(error) - 1, 2.5, 2.5);
    }
    pen.strokeStyle = colour("--ink");
    stroke(pen, [[x(times[this.index]), 0], [x(times[this.index]), bottom]]);
  }
}

const scenes = JSON.parse(document.getElementById("scenes").textContent);
document.querySelectorAll("section.scene").forEach((section, index) => {
  new Player(section, scenes[index]);
});
