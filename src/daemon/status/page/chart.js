// A chart of one figure over time, with a line for each direction.

import { element, span } from "./format.js";

const DIRECTIONS = [["download", "↓"], ["upload", "↑"]];
/** In pixels: the room for the labels, and the least distance between two points. */
const MARGIN = { top: 16, bottom: 20 };
const STEP = 3;
/** In seconds: the time between the gateway's samples. */
const INTERVAL = 2;

export class Chart {
  #shown;
  #pointer = null;

  /** The axis reaches `least` even if the figure `key` does not, so that noise looks small. */
  constructor(card, key, format, least) {
    Object.assign(this, { key, format, least, svg: card.querySelector("svg"), values: card.querySelector(".values") });
    const point = (x) => {
      this.#pointer = x;
      this.#draw();
    };
    this.svg.onpointermove = (event) => point(event.clientX - this.svg.getBoundingClientRect().left);
    this.svg.onpointerleave = () => point(null);
    new ResizeObserver(() => this.#draw()).observe(this.svg);
  }

  /** Shows the last so many `seconds` of the history. */
  show(status, history, seconds) {
    this.#shown = { status, history, seconds };
    this.#draw();
  }

  #draw() {
    const { width, height } = this.svg.getBoundingClientRect();
    if (!this.#shown || width === 0) return;
    const { status, history, seconds } = this.#shown;
    const [end, floor] = [status.uptime_seconds, height - MARGIN.bottom];
    const step = INTERVAL * Math.ceil((seconds * STEP) / width / INTERVAL);
    const points = this.#means(history.filter((it) => it.at >= end - seconds), step);
    const top = roundUp(Math.max(this.least, ...points.flatMap((it) => [it.download, it.upload])));
    const x = (at) => width * (1 - (end - at) / seconds);
    const y = (value) => floor - ((floor - MARGIN.top) * value) / top;

    const parts = [];
    for (const [name] of DIRECTIONS) {
      for (const run of runs(points, name, step)) {
        const line = run.map((it) => `${x(it.at).toFixed(1)},${y(it[name]).toFixed(1)}`).join("L");
        parts.push(shape("path", { class: `area ${name}`, d: `M${x(run[0].at)},${floor}L${line}V${floor}` }));
        parts.push(shape("path", { class: `line ${name}`, d: `M${line}h0` }));
      }
    }
    for (const value of [0, top / 2, top]) {
      parts.unshift(shape("path", { class: "grid", d: `M0,${y(value)}H${width}` }));
      if (value > 0) parts.push(shape("text", { y: y(value) - 4 }, this.format(value)));
    }
    parts.push(shape("text", { y: height - 3 }, `${span(seconds)} ago`));
    parts.push(shape("text", { x: width, y: height - 3, "text-anchor": "end" }, "now"));

    const picked = this.#pointer === null ? null : points.find((it) => x(it.at + step / 2) >= this.#pointer);
    if (picked) parts.push(shape("path", { class: "cursor", d: `M${x(picked.at)},${MARGIN.top}V${floor}` }));
    this.svg.replaceChildren(...parts);
    const figure = ([name, arrow]) =>
      element("b", name, `${arrow} ${this.format(picked ? picked[name] : status[name].now[this.key])}`);
    this.values.replaceChildren(...DIRECTIONS.map(figure), element("span", "note", picked ? `${span(end - picked.at)} ago` : ""));
  }

  /** One point for every `step` seconds. */
  #means(history, step) {
    const groups = new Map();
    for (const point of history) {
      const index = Math.floor(point.at / step);
      groups.set(index, [...(groups.get(index) ?? []), point]);
    }
    return Array.from(groups.values(), (group) => {
      const mean = (name) => {
        const known = group.map((it) => it[name][this.key]).filter((it) => it !== null);
        return known.length ? known.reduce((sum, it) => sum + it) / known.length : null;
      };
      return { at: group.at(-1).at, download: mean("download"), upload: mean("upload") };
    });
  }
}

/** The stretches in which a direction has a figure. */
function runs(points, name, step) {
  const all = [];
  for (const point of points.filter((it) => it[name] !== null)) {
    if (!(point.at - all.at(-1)?.at(-1).at <= 2.5 * step)) all.push([]);
    all.at(-1).push(point);
  }
  return all;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((it) => it * power >= value * 0.999);
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.textContent = text;
  return made;
}
