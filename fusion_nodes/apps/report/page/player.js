// Ties a scene's controls to its view and chart. The controls hold the state, and each draw reads
// them, so that the picture agrees with whatever the browser restores.

const PLANES = { "x–y": [0, 1], "x–z": [0, 2], "y–z": [1, 2] };
const PAN_KEYS = { ArrowLeft: [-40, 0], ArrowRight: [40, 0], ArrowUp: [0, -40], ArrowDown: [0, 40] };
const TRAIL = 3; // Seconds.

const element = (name, text) => Object.assign(document.createElement(name), { textContent: text });

class Player {
  constructor(section, scene) {
    Object.assign(this, { section, scene, playing: null, chosen: null, picked: null });
    this.slider = this.find("input[type=range]");
    const axes = () => PLANES[this.find("select.plane")?.value ?? "x–y"];
    this.view = new View(this.find("canvas.view"), scene, axes);
    this.chart = this.find("canvas.chart") && new Chart(this.find("canvas.chart"), scene);
    this.listenToControls();
    this.listenToView();
    this.draw();
  }

  find(selector) { return this.section.querySelector(selector); }
  all(selector) { return [...this.section.querySelectorAll(selector)]; }
  get index() { return +this.slider.value; }

  on(target, name, action = () => {}) {
    target?.addEventListener(name, (event) => {
      if (action(event) !== false) this.draw();
    });
  }

  listenToControls() {
    const { view } = this;
    this.on(this.slider, "input", () => this.pause());
    this.on(this.find("button.play"), "click", () => (this.playing ? this.pause() : this.play()));
    this.on(this.find("button.fit"), "click", () => this.fit());
    this.on(this.find("button.in"), "click", () => { view.zoom *= 2; });
    this.on(this.find("button.out"), "click", () => { view.zoom /= 2; });
    this.on(this.find("select.object"), "change", ({ target }) => {
      this.choose(this.listed[target.selectedIndex - 1]);
    });
    this.on(this.section, "change");
    this.on(window, "resize");
    this.on(window, "pageshow", () => setTimeout(() => this.draw()));
    this.on(matchMedia("(prefers-color-scheme: dark)"), "change");
    this.on(this.chart?.canvas, "click", (event) => this.visit(this.chart.pick(event.offsetX, event.offsetY)));
    for (const button of this.all(".worst button")) {
      const { time, id, fault, size } = button.dataset;
      this.on(button, "click", () => this.visit({ time: +time, id, fault, size: +size }));
    }
    for (const lane of this.all(".lane")) {
      this.on(lane, "click", ({ clientX }) => {
        const { left, width } = lane.getBoundingClientRect();
        this.pause();
        this.seek((clientX - left) / width * this.scene.times.at(-1));
      });
    }
  }

  listenToView() {
    const { view } = this, { canvas } = view;
    let dragged = 0;
    this.on(canvas, "pointerdown", () => { dragged = 0; });
    this.on(canvas, "pointermove", ({ buttons, movementX, movementY }) => {
      if (!buttons) return false;
      dragged += Math.hypot(movementX, movementY);
      if (dragged > 4) this.pan(-movementX, -movementY);
    });
    this.on(canvas, "click", ({ offsetX, offsetY }) => {
      if (dragged <= 4) this.choose(view.shapeAt(this.shapes(), offsetX, offsetY));
    });
    this.on(canvas, "dblclick", ({ offsetX, offsetY }) => {
      view.pan(offsetX - canvas.clientWidth / 2, offsetY - canvas.clientHeight / 2);
      view.zoom *= 3;
    });
    this.on(canvas, "keydown", (event) => {
      const { key } = event;
      if (event.altKey || event.ctrlKey || event.metaKey) return false;
      if (key in PAN_KEYS) this.pan(...PAN_KEYS[key]);
      else if (key === "+" || key === "=") view.zoom *= 2;
      else if (key === "-") view.zoom /= 2;
      else if (key === "0") this.fit();
      else if (key === "," || key === ".") this.slider.value = this.index + (key === "." ? 1 : -1);
      else if (key === "Escape") this.choose();
      else return false;
      event.preventDefault();
    });
  }

  pan(right, down) {
    this.find(".follow").checked = false;
    this.view.pan(right, down);
  }

  fit() {
    this.find(".follow").checked = false;
    this.view.fit();
  }

  // An object is known by its layer and id; a detection, which has none, only in its own frame.
  choose(shape) {
    this.chosen = shape;
    this.picked = null;
  }

  sameIn(shapes) {
    const { chosen } = this;
    return chosen && shapes.find((shape) => shape.at && (
      shape === chosen || (shape.layer === chosen.layer && "id" in shape && shape.id === chosen.id)));
  }

  // Go to the frame nearest to a dot, a bar or a worst moment, and select its object.
  visit(moment) {
    if (!moment) return;
    const role = moment.fault === "missed" ? "truth" : "output";
    const { layers, frames } = this.scene;
    this.pause();
    this.seek(moment.time);
    const own = frames[this.index].filter((shape) => layers[shape.layer].role === role);
    const found = own.find((shape) => shape.id === moment.id);
    if (found) this.all(".legend input")[found.layer].checked = true;
    this.choose(found ?? { layer: layers.findIndex((layer) => layer.role === role), id: moment.id });
    this.picked = moment;
    if (found?.at) this.view.reveal(found.at);
    this.find(".stage").scrollIntoView({ block: "nearest" });
  }

  seek(time) {
    const { times } = this.scene;
    this.slider.value = least(times.keys(), (index) => Math.abs(times[index] - time));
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

  shapes() {
    const boxes = this.all(".legend input"), { fixed, frames } = this.scene;
    return [...fixed, ...frames[this.index]].filter((shape) => boxes[shape.layer].checked);
  }

  draw() {
    const { times, frames, captions, layers } = this.scene, now = times[this.index];
    const shapes = this.shapes(), shape = this.sameIn(shapes);
    const recent = frames.slice(times.findIndex((time) => time >= now - TRAIL), this.index + 1);
    const trail = shape ? recent.map((frame) => this.sameIn(frame)?.at).filter(Boolean) : [];
    if (shape && this.find(".follow").checked) this.view.centre = [...shape.at];
    this.view.draw(shapes, shape, trail);
    for (const canvas of this.all("canvas.image")) {
      const layer = +canvas.dataset.layer;
      drawImage(canvas, layers[layer], shapes.filter((each) => each.layer === layer));
    }
    this.chart?.draw(now, this.picked);
    this.section.style.setProperty("--now", `${100 * now / (times.at(-1) || 1)}%`);
    this.find("output").textContent = `${now.toFixed(2)} of ${times.at(-1).toFixed(2)} s`;
    this.find(".caption").textContent = captions[this.index];
    this.list(shapes, shape);
    this.find(".readout").replaceChildren(...Object.entries(this.facts(shape)).map(([name, text]) => {
      const row = element("div", "");
      row.append(element("dt", name), element("dd", text));
      return row;
    }));
  }

  // Offer the estimates and the true objects of this frame, for those who use no mouse.
  list(shapes, chosen) {
    const { layers } = this.scene, menu = this.find("select.object");
    const of = (role) => shapes.filter((shape) => shape.at && "id" in shape && layers[shape.layer].role === role)
      .sort((a, b) => a.id.localeCompare(b.id, "en", { numeric: true }));
    this.listed = ["output", "withheld", "truth"].flatMap(of);
    const names = this.listed.map((shape) => {
      const { role } = layers[shape.layer];
      return `${{ output: "", truth: "true ", withheld: "withheld " }[role]}${shape.id || "object"}`;
    });
    if (this.names !== names.join("\n") || !menu.length) {
      this.names = names.join("\n");
      menu.replaceChildren(...["Select an object", ...names].map((name) => element("option", name)));
    }
    menu.selectedIndex = this.listed.indexOf(chosen) + 1;
  }

  facts(shape) {
    const { layers, unit: [unit, factor] } = this.scene, { chosen, picked } = this;
    const length = (metres) => `${rounded(metres * factor)} ${unit}`, facts = {};
    if (!chosen) return facts;
    facts.Object = chosen.id || "unnamed";
    facts.From = layers[chosen.layer]?.name ?? "the truth";
    if (picked) {
      facts[`At ${picked.time.toFixed(2)} s`] = picked.fault === "error" ? `off by ${length(picked.size)}` : picked.fault;
    }
    if (!shape) return { ...facts, State: "not in this frame" };
    const isPicked = picked?.time === this.scene.times[this.index];
    if ("error" in shape && !(isPicked && picked.fault === "error")) facts.Error = length(shape.error);
    if (shape.fault && !(isPicked && picked.fault === shape.fault)) facts.Scored = `as ${shape.fault}`;
    const axes = this.find("select.plane") ? [0, 1, 2] : [0, 1];
    for (const axis of axes) {
      const reach = shape.region ? ` ± ${length(Math.sqrt(Math.abs(shape.region[axis][axis])))}` : "";
      facts["xyz"[axis]] = `${shape.at[axis].toFixed(unit === "mm" ? 4 : 3)} m${reach}`;
    }
    if (shape.outline) {
      const [along, across, yaw] = shape.outline;
      facts.Size = `${rounded(2 * along)} × ${rounded(2 * across)} m`;
      facts.Yaw = `${(yaw * 180 / Math.PI).toFixed(1)}°`;
    }
    return { ...facts, ...shape.facts };
  }
}

const scenes = JSON.parse(document.getElementById("scenes").textContent);
const players = [...document.querySelectorAll("section.scene")].map(
  (section, index) => new Player(section, scenes[index]));

for (const button of document.querySelectorAll(".remedy button")) {
  button.addEventListener("click", async () => {
    getSelection().selectAllChildren(button.previousSibling);
    try {
      await navigator.clipboard.writeText(button.previousSibling.textContent);
      button.textContent = "Copied";
    } catch {
      button.textContent = "Press Ctrl+C"; // A page that is served over plain HTTP has no clipboard.
    }
  });
}

addEventListener("beforeprint", () => {
  const closed = document.querySelectorAll("details:not([open])");
  const open = (state) => closed.forEach((each) => { each.open = state; });
  open(true);
  addEventListener("afterprint", () => open(false), { once: true });
});
