// The errors over time, above the counts of missed and false objects. No error is clipped.

const STRIP = 24, LEFT = 92, RIGHT = 16, TOP = 22;
const LOG_FROM = 20; // The ratio of the largest error to the median at which the axis turns to log.

class Chart {
  constructor(canvas, scene) {
    Object.assign(this, { canvas, scene });
    const sizes = scene.errors.map(([, , error]) => error * scene.unit[1]).sort((a, b) => a - b);
    const bounds = scene.errors.map(([, , , bound]) => bound * scene.unit[1]).sort((a, b) => a - b);
    const largest = sizes.at(-1) || 1, median = sizes[sizes.length >> 1];
    this.top = 1.08 * Math.max(largest, Math.min(bounds[bounds.length >> 1] ?? 0, 4 * largest));
    // Linear below the knee and logarithmic above it, so that zero has a place too.
    this.knee = median > 0 && largest > LOG_FROM * median ? median : 0;
    this.span = Math.max(scene.times.at(-1), 1e-3);
  }

  layout() {
    const { clientWidth, clientHeight } = this.canvas, bottom = clientHeight - 26 - 2 * STRIP;
    const bend = (value) => (this.knee ? Math.asinh(value / this.knee) : value);
    return {
      bottom,
      x: (time) => LEFT + Math.max(time, 0) / this.span * (clientWidth - LEFT - RIGHT),
      y: (value) => bottom - bend(value) / bend(this.top) * (bottom - TOP),
      floor: (fault) => bottom + 6 + STRIP * (fault === "missed" ? 1 : 2),
    };
  }

  // The dot or bar nearest to a pixel, as its time, its object's id and what is wrong.
  pick(u, v) {
    const { bottom, x, y, floor } = this.layout(), { errors, counts, unit } = this.scene;
    const fault = v <= bottom + 6 ? "error" : v <= floor("missed") ? "missed" : "false";
    const found = fault === "error"
      ? least(errors, ([time, , error]) => Math.hypot(x(time) - u, y(error * unit[1]) - v))
      : least(counts[fault], ([time]) => Math.abs(x(time) - u));
    return found && { time: found[0], id: found[1], fault, size: found[2] };
  }

  draw(now, picked) {
    const { canvas, scene } = this, size = `${canvas.clientWidth} ${colour("--ink")}`;
    if (!canvas.clientWidth) return;
    if (this.size !== size) {
      this.size = size;
      this.drawDots();
      this.dots = new OffscreenCanvas(canvas.width, canvas.height);
      this.dots.getContext("2d").drawImage(canvas, 0, 0);
    }
    const { pen, width, height } = prepared(canvas), { x, y, floor } = this.layout();
    pen.drawImage(this.dots, 0, 0, width, height);
    pen.strokeStyle = colour("--ink");
    stroke(pen, [[x(now), TOP], [x(now), floor("false")]]);
    if (picked?.fault === "error") ring(pen, [x(picked.time), y(picked.size * scene.unit[1])], 6, colour("--ink"));
  }

  levels() {
    if (!this.knee) return ticks(0, this.top, 6);
    const first = Math.floor(Math.log10(this.knee)), count = Math.ceil(Math.log10(this.top)) - first;
    const powers = Array.from({ length: count }, (_, index) => 10 ** (first + index));
    const values = powers.flatMap((power) => (count > 4 ? [power] : [power, 3 * power]));
    return [0, ...values.filter((value) => value >= this.knee / 2 && value <= this.top).map(rounded)];
  }

  drawDots() {
    const { pen, width, height } = prepared(this.canvas), { x, y, floor } = this.layout();
    const { errors, counts, layers, unit: [unit, factor] } = this.scene;
    const [faint, wrong] = [colour("--faint"), colour("--error")];
    Object.assign(pen, { strokeStyle: colour("--line"), fillStyle: faint });
    pen.fillText(`error (${unit})${this.knee ? ", log scale" : ""}`, 4, 13);
    for (const value of this.levels()) {
      stroke(pen, [[LEFT, y(value)], [width, y(value)]]);
      pen.fillText(value, LEFT - 8 - pen.measureText(value).width, y(value) + 4);
    }
    for (const time of ticks(0, this.span, width / 110)) pen.fillText(`${time} s`, x(time) - 8, height - 5);
    for (const [fault, bars] of Object.entries(counts)) {
      const most = bars.reduce((high, [, , count]) => Math.max(high, count), 0);
      pen.fillStyle = faint;
      pen.fillText(most ? `${fault} (≤ ${most})` : `none ${fault}`, 4, floor(fault) - 4);
      stroke(pen, [[LEFT, floor(fault)], [width, floor(fault)]]);
      pen.fillStyle = colour("--warn");
      for (const [time, , count] of bars) {
        pen.fillRect(x(time) - 1, floor(fault), 2.5, -Math.max(count / most * (STRIP - 5), 3));
      }
    }
    Object.assign(pen, { fillStyle: faint, globalAlpha: 0.35 });
    for (const [time, , , bound] of errors) {
      if (bound && bound * factor <= this.top) pen.fillRect(x(time) - 1.5, y(bound * factor), 3, 1);
    }
    pen.globalAlpha = 1;
    const right = layers.find((layer) => layer.role === "output").colour, dot = errors.length > 200 ? 2.5 : 5;
    for (const [time, , error, , outside] of [...errors].sort((a, b) => a[4] - b[4])) {
      pen.fillStyle = outside ? wrong : right;
      pen.fillRect(x(time) - dot / 2, y(error * factor) - dot / 2, dot, dot);
    }
  }
}
