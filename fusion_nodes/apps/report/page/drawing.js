// What the canvases share. Users' text is only ever drawn on a canvas or set as textContent.
"use strict";

const colour = (name) => getComputedStyle(document.body).getPropertyValue(name);
const rounded = (value) => `${+value.toPrecision(3)}`;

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

function ring(pen, [x, y], radius, style) {
  pen.save();
  Object.assign(pen, { strokeStyle: style, lineWidth: 2 });
  pen.setLineDash([]);
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  pen.stroke();
  pen.restore();
}

function least(items, cost) {
  let best, lowest = Infinity;
  for (const item of items) {
    const own = cost(item);
    if (own < lowest) [best, lowest] = [item, own];
  }
  return best;
}

// The semi-axes and the angle of an ellipsoid's shadow, which is that of its matrix's 2 × 2 block.
function shadow(matrix, [i, j]) {
  const mean = (matrix[i][i] + matrix[j][j]) / 2, half = (matrix[i][i] - matrix[j][j]) / 2;
  const spread = Math.hypot(half, matrix[i][j]), angle = Math.atan2(matrix[i][j], half) / 2;
  return [Math.sqrt(mean + spread), Math.sqrt(Math.max(mean - spread, 0)), angle];
}

// The path of a cone's shadow, from its apex at the pixel (u, v) through the pixel (x, y).
function sector(pen, [u, v], [x, y], { region, span }, axes, scale) {
  const [long, short, angle] = shadow(region, axes);
  const bearing = Math.atan2(y - v, x - u), distance = Math.hypot(x - u, y - v);
  const across = scale * Math.hypot(long * Math.sin(angle + bearing), short * Math.cos(angle + bearing));
  const half = across < distance ? Math.asin(across / distance) : Math.PI;
  const [near, far] = span.map((share) => Math.min(share * Math.max(distance, across), LONGEST_AXIS));
  pen.beginPath();
  pen.arc(u, v, far, bearing - half, bearing + half);
  pen.arc(u, v, near, bearing + half, bearing - half, true);
}
