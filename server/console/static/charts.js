// Charts one above the other, with one time axis and one cursor.

import { fill, h, write } from "./dom.js";
import { duration, elapsed, moment, plain, reading, tick } from "./format.js";

/**
 * @typedef {{label: string, style: keyof typeof STYLES, held?: boolean}} Line
 * @typedef {{name: string, unit: string, lines: Line[], data: (?number)[][], limits?: (?number)[]}} Chart
 * @typedef {{range: number[], now?: number, events?: {at: number, level: string, message: string}[], slices?: number[][]}} Frame
 */

const STYLES = {
  value: { colour: "ink", width: 1.5 },
  future: { colour: "ink", width: 2, dash: [2, 3] },
  guide: { colour: "soft", width: 1, dash: [7, 4] },
  other: { colour: "faint", width: 2.5 },
};
const LEVELS = { info: "soft", warning: "warning", error: "error" };
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
let stacks = 0;

/** @type {(items: [string, string][]) => HTMLElement} each is a style and its meaning */
export const key = (items) => h("p.key", {}, items.map(([style, label]) => h("span", {}, h(`i.${style}`), label)));

export class Charts {
  element = h("div");
  #plots = [];
  #layout = "";
  #frame = { range: [0, 1] };
  #sync = `stack${stacks++}`;

  /** @param {AbortSignal} signal @param {{clock?: boolean, onDrag?: (start: number, end: number) => void}} options */
  constructor(signal, options = {}) {
    this.options = options;
    const resized = new ResizeObserver(() => requestAnimationFrame(() => this.#plots.forEach(({ plot }) => plot.setSize(this.#size()))));
    resized.observe(this.element);
    addEventListener("theme", () => this.#plots.forEach(({ plot }) => plot.redraw()), { signal });
    signal.addEventListener("abort", () => (resized.disconnect(), this.#plots.splice(0).forEach(({ plot }) => plot.destroy())));
  }

  /** @param {Chart[]} charts @param {Frame} frame */
  draw(charts, frame) {
    this.#frame = frame;
    const layout = JSON.stringify(charts.map(({ name, unit, lines }) => [name, unit, lines]));
    if (layout !== this.#layout) {
      this.#layout = layout;
      this.#plots.forEach(({ plot }) => plot.destroy());
      this.#plots = charts.map((chart) => ({ chart, caption: h("span.note"), figure: h("figure.chart") }));
      fill(this.element, this.#plots.map(({ figure }) => figure));
      this.#plots.forEach((entry) => this.#create(entry));
    }
    this.#plots.forEach((entry, index) => {
      entry.chart = charts[index];
      entry.plot.batch(() => {
        entry.plot.setData(entry.chart.data, false);
        entry.plot.setScale("x", { min: frame.range[0], max: frame.range[1] });
      });
    });
  }

  #size() {
    const height = (innerHeight - 330) / this.#plots.length - 26;
    return { width: Math.max(this.element.clientWidth, 200), height: Math.round(Math.min(Math.max(height, 112), 250)) };
  }

  #create(entry) {
    const { name, unit, lines } = entry.chart;
    fill(entry.figure, h("figcaption", {}, h("b", {}, name, " ", h("span.unit", {}, unit)), entry.caption));
    const axis = { stroke: () => colour("soft"), font: "11px system-ui", grid: { stroke: () => colour("grid"), width: 1 }, ticks: { show: false } };
    const label = (time, step) => (this.options.clock ? tick(time, step) : elapsed(time, step));
    const series = lines.map(({ style, held }) => ({
      ...STYLES[style],
      stroke: () => colour(STYLES[style].colour),
      points: { show: false },
      ...(held ? { paths: uPlot.paths.stepped({ align: 1 }) } : {}),
    }));
    const options = {
      ...this.#size(),
      padding: [6, 28, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, sync: { key: this.#sync }, drag: { x: !!this.options.onDrag, setScale: false }, bind: { dblclick: () => null } },
      scales: { x: { time: !!this.options.clock, range: () => this.#frame.range }, y: { range: (_, low, high) => span(low, high, entry.chart.limits) } },
      axes: [
        { ...axis, size: 22, gap: 3, space: 90, values: (_, times, __, ___, step) => times.map((time) => label(time, step)), ...(this.options.clock ? {} : { incrs: STEPS }) },
        { ...axis, size: 62, space: 17, values: (_, values) => values.map((value) => plain(Math.abs(value) < 1e-14 ? 0 : value, 8)) },
      ],
      series: [{}, ...series],
      hooks: {
        drawAxes: [(plot) => this.#behind(plot, entry.chart.limits)],
        setCursor: [(plot) => write(entry.caption, this.#atCursor(plot, entry.chart))],
        setSelect: [(plot) => this.#dragged(plot)],
      },
    };
    entry.plot = new uPlot(options, entry.chart.data, entry.figure);
    entry.plot.root.setAttribute("role", "img");
    entry.plot.root.setAttribute("aria-label", `Chart of ${name}`);
  }

  #dragged(plot) {
    const { left, width } = plot.select;
    if (width < 4) return;
    const ends = [left, left + width].map((position) => plot.posToVal(position, "x"));
    // Each linked chart reports the same drag.
    clearTimeout(this.dragging);
    this.dragging = setTimeout(() => {
      this.#plots.forEach((entry) => entry.plot.setSelect({ width: 0, height: 0 }, false));
      this.options.onDrag(...ends);
    });
  }

  #atCursor(plot, chart) {
    const { idx, left } = plot.cursor;
    const time = chart.data[0][idx];
    if (idx == null || left < 0 || time == null) return "";
    const values = chart.lines.map(({ label }, line) => [label, chart.data[line + 1][idx]]).filter(([, value]) => value != null);
    const event = this.#frame.events?.findLast(({ at }) => Math.abs(plot.valToPos(at, "x") - left) < 6);
    const parts = [this.options.clock ? moment(time) : duration(time), ...values.map(([label, value]) => `${label} ${reading(value)}`)];
    return [...parts, event?.message].filter(Boolean).join("  ·  ");
  }

  /** The future's shade, bad slices, limits and events. */
  #behind(plot, limits = []) {
    const { ctx, bbox } = plot;
    const { now, events = [], slices = [] } = this.#frame;
    const [x, pixel] = [(time) => plot.valToPos(time, "x", true), devicePixelRatio];
    const paint = (name, ...box) => ((ctx.fillStyle = colour(name)), ctx.fillRect(...box));
    const before = ctx.fillStyle; // uPlot remembers the style that it last set
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    if (now != null) paint("shade", x(now), bbox.top, bbox.width, bbox.height);
    for (const [start, end] of slices) paint("slice", x(start), bbox.top, Math.max(x(end) - x(start), 2), bbox.height);
    for (const limit of limits.filter((limit) => limit != null)) {
      paint("edge", bbox.left, plot.valToPos(limit, "y", true) - 2 * pixel, bbox.width, 4 * pixel);
    }
    for (const [level, name] of Object.entries(LEVELS)) {
      ctx.fillStyle = colour(name);
      ctx.beginPath();
      for (const at of events.filter((event) => event.level === level).map((event) => x(event.at))) {
        ctx.moveTo(at - 5 * pixel, bbox.top);
        ctx.lineTo(at + 5 * pixel, bbox.top);
        ctx.lineTo(at, bbox.top + 8 * pixel);
      }
      ctx.fill();
    }
    ctx.restore();
    ctx.fillStyle = before;
  }
}

const STEPS = [0.1, 0.5, 1, 5, 10, 30].concat(
  [1, 2, 5, 10, 30].map((n) => 60 * n),
  [1, 2, 6, 12, 24].map((n) => 3600 * n),
  [3, 10, 30, 100, 300, 1000, 10000].map((n) => 86400 * n),
);

/** A limit is brought into view once it is near, and noise is not blown up to fill the chart. */
function span(low, high, limits = []) {
  if (low == null || !Number.isFinite(high - low)) return [0, 1];
  const least = 0.002 * Math.max(Math.abs(low), Math.abs(high)) || 1;
  const size = Math.max(high - low, least);
  const ends = [low, high, ...limits.filter((limit) => limit != null && limit > low - size && limit < high + size)];
  const [bottom, top] = [Math.min(...ends), Math.max(...ends)];
  const margin = Math.max(0.12 * (top - bottom), (least - (top - bottom)) / 2);
  return [bottom - margin, top + margin];
}
