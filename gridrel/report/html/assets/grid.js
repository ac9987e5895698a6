
const SVG = "http://www.w3.org/2000/svg";
const LIT = "#7a1fa2";
const MOST_LABELS = 150;
const MOST_ZOOM = 1024;
const REACH = 14;

function shape(tag, attributes = {}, ...children) {
  const made = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

function getSegmentDistance([x, y], [startX, startY], [endX, endY]) {
  const [dx, dy] = [endX - startX, endY - startY];
  const fraction = Math.min(Math.max(((x - startX) * dx + (y - startY) * dy) / (dx * dx + dy * dy || 1), 0), 1);
  return Math.hypot(startX + fraction * dx - x, startY + fraction * dy - y);
}

/** The picture of the grid: it zooms, names what the pointer is on, and lights up components. */
class GridMap {
  constructor(root, { onChoose, onClear }) {
    Object.assign(this, JSON.parse(root.querySelector("script").textContent), { root, onChoose, onClear });
    this.svg = root.querySelector("svg");
    this.status = root.querySelector(".status");
    this.clearButton = root.querySelector("[data-do=clear]");
    const [grid, lettering, key] = this.svg.querySelectorAll(":scope > g");
    lettering.classList.add("lettering");
    key.classList.add("key");
    this.plane = shape("svg", { class: "plane", width: this.width, height: this.height });
    this.overlay = shape("svg", { width: this.width, height: this.height });
    grid.replaceWith(this.plane);
    this.plane.append(grid);
    const isBold = (mark) => mark.getAttribute("fill") === "none" && mark.getAttribute("stroke-width") > 2;
    const marks = [...grid.querySelectorAll("[stroke-width]")].filter((mark) => !isBold(mark));
    this.strokes = marks.map((mark) => [mark, mark.getAttribute("stroke-width")]);
    key.before(this.overlay);
    // It keeps the picture's place in the page while that floats.
    this.home = element("div");
    root.replaceWith(this.home);
    this.home.append(root);
    this.lit = [];
    const actions = { clear: () => this.clear(), in: () => this.zoom(2), out: () => this.zoom(0.5), reset: () => this.show() };
    for (const button of root.querySelectorAll("button")) button.onclick = actions[button.dataset.do];
    this.listen();
    this.show();
    this.say();
  }

  listen() {
    let grabbed = null;
    let hasMoved = false;
    this.svg.onpointerdown = (event) => ([grabbed, hasMoved] = [this.pointAt(event), false]);
    this.svg.onpointerup = this.svg.onpointerleave = () => (grabbed = null);
    this.svg.onpointermove = (event) => {
      const [x, y] = this.pointAt(event);
      if (!grabbed) return this.say(this.busAt(x, y), this.branchAt(x, y));
      hasMoved ||= Math.hypot(x - grabbed[0], y - grabbed[1]) * this.scale > 3;
      if (hasMoved) this.show(this.x + grabbed[0] - x, this.y + grabbed[1] - y, this.scale);
    };
    this.svg.onclick = (event) => {
      const choice = hasMoved ? null : this.busAt(...this.pointAt(event))?.choice;
      if (Number.isInteger(choice)) this.onChoose(choice);
      const branch = hasMoved ? null : this.branchAt(...this.pointAt(event));
      if (!branch) return;
      this.onClear();
      this.light(branch.places, branch.note, false);
    };
    this.svg.ondblclick = (event) => this.zoom(2, ...this.pointAt(event));
    this.svg.onwheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.3 : 1 / 1.3, ...this.pointAt(event));
    };
    addEventListener("scroll", () => this.root.classList.contains("floating") && this.isInSight() && this.dock());
  }

  pointAt(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
    return [this.x + (x - this.width / 2) / this.scale, this.y + (y - this.height / 2) / this.scale];
  }

  inFrame([x, y]) {
    return [(x - this.x) * this.scale + this.width / 2, (y - this.y) * this.scale + this.height / 2];
  }

  busAt(x, y) {
    let [nearest, least] = [null, REACH / this.scale];
    for (const bus of this.buses) {
      const distance = Math.hypot(bus.at[0] - x, bus.at[1] - y);
      if (distance < least) [nearest, least] = [bus, distance];
    }
    return nearest;
  }

  /** Return the nearest of the clickable `branches`. Each lists its own index in `places` first. */
  branchAt(x, y) {
    let [nearest, minDistance] = [null, REACH / this.scale];
    for (const branch of this.branches ?? []) {
      const [, , points] = this.places[branch.places[0]];
      for (let index = 1; index < points.length; index++) {
        const distance = getSegmentDistance([x, y], points[index - 1], points[index]);
        if (distance < minDistance) [nearest, minDistance] = [branch, distance];
      }
    }
    return nearest;
  }

  say(bus, branch) {
    this.svg.style.cursor = Number.isInteger(bus?.choice) || branch ? "pointer" : "";
    const hint = branch?.note ?? this.hint ?? "Point at a bus for its figures, or click a load for its cut sets.";
    this.status.textContent = this.title || (bus ? `Bus ${bus.label}${bus.note ?? ""}` : hint);
  }

  zoom(factor, x = this.x, y = this.y) {
    const scale = Math.min(Math.max(this.scale * factor, 1), MOST_ZOOM);
    const kept = this.scale / scale;
    this.show(x + (this.x - x) * kept, y + (this.y - y) * kept, scale);
  }

  /** Look at the point (x, y), as far as the edges of the picture allow. */
  show(x = 0, y = 0, scale = 1) {
    const [halfWidth, halfHeight] = [this.width / scale / 2, this.height / scale / 2];
    this.x = Math.min(Math.max(x, halfWidth), this.width - halfWidth);
    this.y = Math.min(Math.max(y, halfHeight), this.height - halfHeight);
    this.scale = scale;
    this.plane.setAttribute("viewBox", [this.x - halfWidth, this.y - halfHeight, 2 * halfWidth, 2 * halfHeight].join(" "));
    // The marks of a crowded grid are small, and grow as zooming makes room.
    const growth = Math.min(Math.sqrt(scale), Math.max(0.8 / this.roominess, 1));
    for (const [mark, width] of this.strokes) mark.setAttribute("stroke-width", width * growth);
    this.root.classList.toggle("zoomed", scale > 1);
    this.drawOverlay();
  }

  drawOverlay() {
    // A floating picture is small, so what it shows is drawn larger.
    const size = this.root.classList.contains("floating") ? 2.2 : 1;
    const [marks, labels, taken] = [[], [], []];
    const label = (text, [middle, y], fill) => {
      const half = text.length * 3.4 * size;
      const x = middle < 0 || middle > this.width ? middle : Math.min(Math.max(middle, half), this.width - half);
      const isFree = (row) => taken.every(([a, b, other]) => Math.abs(a - x) > half + other || Math.abs(b - row) > 13 * size);
      const row = [y - 14 * size, y + 22 * size].find(isFree);
      if (row === undefined) return;
      taken.push([x, row, half]);
      const halo = { stroke: "#fff", "stroke-width": 3 * size, "paint-order": "stroke" };
      labels.push(shape("text", { x, y: row, fill, "font-size": 12 * size, "font-weight": fill === LIT ? "bold" : "normal", ...halo }, text));
    };
    for (const [name, kind, run] of this.lit) {
      const points = run.map((point) => this.inFrame(point));
      const pen = { class: "light", fill: "none", stroke: LIT, "stroke-linecap": "round" };
      const [[x, y], [farX, farY]] = [points[(points.length - 1) >> 1], points[points.length >> 1]];
      const mark = kind === "branch"
        ? shape("polyline", { ...pen, points: points.join(" "), "stroke-width": 4.5 * size })
        : shape("circle", { ...pen, cx: farX, cy: farY, r: 9 + 4 * size, "stroke-width": 3.5 * size });
      mark.dataset.component = name;
      marks.push(mark);
      label(name, kind === "branch" ? [(x + farX) / 2, (y + farY) / 2] : [farX, farY - 4], LIT);
    }
    if (this.scale > 1 && size === 1) {
      const isShown = ([x, y]) => x > 0 && x < this.width && y > 0 && y < this.height;
      const shown = this.buses.filter((bus) => isShown(this.inFrame(bus.at)));
      if (shown.length <= MOST_LABELS) shown.forEach((bus) => label(bus.label, this.inFrame(bus.at), "#1c2733"));
    }
    this.overlay.replaceChildren(...marks, ...labels);
  }

  /** Light up these places. On a large grid, also zoom in on them unless `shouldZoom` is false. */
  light(places, title, shouldZoom = true) {
    this.lit = places.map((place) => this.places[place]);
    this.title = title;
    this.root.classList.add("lit");
    this.clearButton.hidden = false;
    this.say();
    if (shouldZoom && !this.isInSight()) {
      this.home.style.height = `${this.home.offsetHeight}px`;
      this.root.classList.add("floating");
    }
    if (!shouldZoom) return this.drawOverlay();
    const points = this.lit.flatMap(([, , run]) => run);
    if (this.buses.length <= MOST_LABELS || !points.length) return this.show();
    const [[left, right], [top, bottom]] = [0, 1].map((axis) => {
      const values = points.map((point) => point[axis]);
      return [Math.min(...values), Math.max(...values)];
    });
    const fitting = Math.min(this.width / (right - left), this.height / (bottom - top)) / 2;
    this.show((left + right) / 2, (top + bottom) / 2, Math.max(1, Math.min(fitting, Math.sqrt(this.buses.length) / 4)));
  }

  isInSight() {
    const { top, bottom } = this.home.getBoundingClientRect();
    const middle = (top + bottom) / 2;
    return middle > 0 && middle < innerHeight;
  }

  dock() {
    this.root.classList.remove("floating");
    this.home.style.height = "";
    this.drawOverlay();
  }

  clear() {
    if (this.title) this.show();
    this.lit = [];
    this.title = "";
    this.root.classList.remove("lit");
    this.clearButton.hidden = true;
    this.dock();
    this.say();
    this.onClear();
  }
}
