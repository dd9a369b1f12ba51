// Zoom and pan, by mouse, touch and keyboard. A point p of the layout is shown at p * zoom + (x, y).

const MARGIN = 48;
const CLOSEST = 6;
const READABLE = 0.6; // a zoom at which switches have room for their names
const PAN = 60;

export class Camera {
  zoom = 1;
  x = 0;
  y = 0;
  #whole = [];
  #untouched = true;
  #pointers = new Map();
  #travel = 0;

  constructor(surface, moved) {
    this.surface = surface;
    this.moved = moved;
    new ResizeObserver(() => (this.#untouched ? this.fit() : moved())).observe(surface);
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
      this.scale(Math.exp(-pixels * (event.ctrlKey ? 0.01 : 0.002)), this.#inside(event));
    }, { passive: false });
    surface.ondblclick = (event) => event.target === surface && this.scale(2, this.#inside(event));
    surface.onpointerdown = (event) => {
      if (event.button) return;
      this.#pointers.set(event.pointerId, this.#inside(event));
      this.#travel = 0;
    };
    addEventListener("pointermove", (event) => this.#drag(event));
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => this.#pointers.delete(event.pointerId));
    surface.onkeydown = (event) => {
      const pan = { ArrowLeft: [PAN, 0], ArrowRight: [-PAN, 0], ArrowUp: [0, PAN], ArrowDown: [0, -PAN] }[event.key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(pan || factor || event.key === "0")) return;
      event.preventDefault();
      if (pan) this.#pan(...pan);
      else if (factor) this.scale(factor);
      else this.fit();
    };
  }

  get wasDragged() {
    return this.#travel > 4;
  }

  get size() {
    return [this.surface.clientWidth, this.surface.clientHeight];
  }

  fit(points = this.#whole) {
    this.#whole = points;
    this.#untouched = true;
    this.#set(...this.#framing(points, 2));
  }

  // Go to these points, unless they can be seen well already.
  reveal(points) {
    const [width, height] = this.size;
    const seen = ([x, y]) => {
      [x, y] = [x * this.zoom + this.x, y * this.zoom + this.y];
      return x > 10 && x < width - 10 && y > 10 && y < height - 10;
    };
    const whole = this.#framing(this.#whole, 2);
    const framing = whole[0] >= READABLE ? whole : this.#framing(points, Math.max(this.zoom, READABLE));
    if (!width || !points.length || (points.every(seen) && framing[0] < 1.5 * this.zoom)) return;
    this.#untouched = framing === whole;
    this.#set(...framing);
  }

  scale(factor, [x, y] = this.size.map((side) => side / 2)) {
    const zoom = Math.max(this.#framing(this.#whole, 2)[0] / 2, Math.min(this.zoom * factor, CLOSEST));
    this.#untouched = false;
    this.#set(zoom, x - ((x - this.x) * zoom) / this.zoom, y - ((y - this.y) * zoom) / this.zoom);
  }

  #framing(points, closest) {
    const room = this.size;
    const ranges = [0, 1].map((axis) => [Math.min, Math.max].map((end) => end(...points.map((p) => p[axis]))));
    const zoom = Math.min(closest, ...ranges.map(([low, high], axis) => Math.max(room[axis] - 2 * MARGIN, 40) / (high - low)));
    return points.length ? [zoom, ...ranges.map(([low, high], axis) => (room[axis] - zoom * (low + high)) / 2)] : [1, 0, 0];
  }

  #inside({ clientX, clientY }) {
    const { left, top } = this.surface.getBoundingClientRect();
    return [clientX - left, clientY - top];
  }

  #drag(event) {
    const from = this.#pointers.get(event.pointerId);
    if (!from) return;
    const to = this.#inside(event);
    const other = [...this.#pointers.values()].find((point) => point !== from);
    const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]) || 1;
    this.#pointers.set(event.pointerId, to);
    this.#travel += Math.hypot(to[0] - from[0], to[1] - from[1]);
    if (other) this.scale(apart(to, other) / apart(from, other), other);
    else if (this.wasDragged) this.#pan(to[0] - from[0], to[1] - from[1]);
  }

  #pan(dx, dy) {
    this.#untouched = false;
    this.#set(this.zoom, this.x + dx, this.y + dy);
  }

  #set(zoom, x, y) {
    Object.assign(this, { zoom, x, y });
    this.moved();
  }
}
