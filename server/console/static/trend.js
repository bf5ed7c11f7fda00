// A loop's past and its predicted future, from seconds to years.

import { query } from "./api.js";
import { Charts, key } from "./charts.js";
import { button, h, refusal, write } from "./dom.js";
import { duration, iso, moment, seconds } from "./format.js";

const SPANS = [10, 30, 60, 300, 900, 3600, 4 * 3600, 12 * 3600, 86400, 3 * 86400, 7 * 86400, 30 * 86400, 90 * 86400, 365 * 86400, 3650 * 86400];
const POINTS = 600;
const PAUSE = 1500; // milliseconds between fetches that nobody asked for
const FIRST = { cv: 3, mv: 3, dv: 1 }; // how many of each kind are shown at first

export class Trend {
  /** The variables that are shown. */
  shown;
  /** Periods that are shaded, as [start, end]. */
  slices = [];
  /** If set, a drag calls it in place of zooming. @type {?(start: number, end: number) => void} */
  onMark = null;
  #end = null; // while it follows the plant
  #past = null;
  #prediction = null;
  #newest = null; // the number of the last sample that the stream brought
  #turn = 0;
  #waiting = null;

  /** @param {import("./loop.js").Context} loop @param {{future?: boolean}} options */
  constructor(loop, { future = false } = {}) {
    this.loop = loop;
    this.future = future;
    this.shown = loop.remembered("shown", () => new Set(Object.entries(FIRST).flatMap(([kind, most]) => Object.keys(loop.status[kind]).slice(0, most))));
    this.span = SPANS.find((span) => span >= 60 * loop.status.sample_time) ?? SPANS.at(-1);
    this.charts = new Charts(loop.signal, { clock: true, onDrag: (start, end) => (this.onMark ?? this.show.bind(this))(start, end) });
    this.picker = h("select", { "aria-label": "Length of the trend", onchange: () => this.#view(Number(this.picker.value), this.#end) });
    this.live = button("Live", () => this.#view(this.span, null));
    [this.note, this.problem, this.period] = [h("p.note", {}, "Loading…"), refusal(), h("span.note.period")];
    const zoom = (factor) => () => this.#view(this.span * factor, this.#end && this.#end + (this.span * (factor - 1)) / 2);
    const pan = (share) => () => this.#view(this.span, this.range[1] + share * this.span);
    const lines = [["value", "value"], ["guide", "set-point"], future && ["future", "predicted, or planned"], ["limit", "limit"], ["event", "event"]];
    this.element = h(
      "div",
      {},
      h("div.row", {}, this.picker, button("Zoom in", zoom(0.5)), button("Zoom out", zoom(2)), button("Earlier", pan(-0.5)), button("Later", pan(0.5)),
        button("All", () => this.#past?.extent && this.show(...this.#past.extent)), this.live, h("span.spacer"), this.period),
      this.problem,
      this.note,
      this.charts.element,
      key(lines.filter(Boolean)),
    );
    loop.on("samples", (samples) => this.#append(samples));
    loop.on("prediction", (prediction) => (this.#prediction = prediction));
    loop.on("event", (event) => this.#past?.events.push({ ...event, at: this.#now }));
    loop.on("status", () => this.#end === null && this.#redrawIfNew());
    loop.on("up", () => this.reload());
    this.#view(this.span, null);
  }

  get #now() {
    return this.loop.status.time ? seconds(this.loop.status.time) : Date.now() / 1000;
  }

  /** The past that is in view. */
  get range() {
    const end = this.#end ?? this.#now;
    return [end - this.span, end];
  }

  /** @param {number} start @param {number} end */
  show(start, end) {
    this.#view(end - start, end);
  }

  #view(span, end) {
    this.span = Math.min(Math.max(span, Math.min(4 * this.loop.status.sample_time, SPANS[0])), SPANS.at(-1) * 3);
    this.#end = end !== null && end - this.span / 2 < Math.max(this.#now, this.#past?.extent?.[1] ?? 0) ? end : null;
    const spans = [...new Set([...SPANS.filter((each) => each >= 4 * this.loop.status.sample_time), this.span])].sort((a, b) => a - b);
    this.picker.replaceChildren(...spans.map((each) => h("option", { value: each, selected: each === this.span }, duration(each, 3))));
    this.live.setAttribute("aria-pressed", this.#end === null);
    this.reload();
  }

  async reload() {
    const [turn, [start, end]] = [++this.#turn, this.range];
    clearTimeout(this.#waiting);
    this.#waiting = -1;
    let again = true;
    try {
      const margin = this.loop.status.sample_time;
      const reach = this.#end === null ? 0.05 * this.span : 0; // the plant moves on while this is fetched
      const past = await this.loop.call("GET", `/trend${query({ start: iso(start - margin), end: iso(end + margin + reach), points: POINTS })}`);
      if (turn !== this.#turn || this.loop.signal.aborted) return;
      [this.#past, this.added, again] = [past, 0, !past.complete];
      write(this.problem, "");
      this.draw();
    } catch (error) {
      if (turn !== this.#turn) return;
      write(this.problem, error.message);
      write(this.note, "");
    }
    this.#waiting = null;
    if (again) this.#reloadSoon();
  }

  #reloadSoon() {
    this.#waiting ??= setTimeout(() => this.loop.signal.aborted || this.reload(), PAUSE);
  }

  #append(samples) {
    const past = this.#past;
    const missed = this.#newest !== null && samples[0].sample !== this.#newest + 1;
    this.#newest = samples.at(-1).sample;
    if (past === null || this.#end !== null) return;
    const every = this.loop.status.sample_time;
    const add = (time, groups) => {
      for (const [kind, values] of Object.entries(groups)) {
        for (const name of new Set([...Object.keys(past[kind]), ...Object.keys(values)])) {
          if (!Object.hasOwn(past[kind], name)) past[kind][name] = past.time.map(() => null);
          past[kind][name].push(values[name] ?? null);
        }
      }
      past.time.push(time);
    };
    for (const sample of samples) {
      const [time, last] = [seconds(sample.time), past.time.at(-1) ?? -Infinity];
      if (time <= last + 0.002) continue;
      if (sample.gap && time > last + 1.5 * every && past.time.length) add(last + every, { values: {}, setpoints: {}, estimates: {} });
      add(time, { values: sample.values, setpoints: sample.setpoint, estimates: sample.estimates ?? {} });
      if (past.extent) past.extent[1] = Math.max(past.extent[1], time);
      this.added++;
    }
    if (missed || this.added > POINTS) this.#reloadSoon();
  }

  #redrawIfNew() {
    const { sample, stale, cv, mv } = this.loop.status;
    const state = JSON.stringify([sample, stale, Object.values({ ...cv, ...mv }).map(({ min, max }) => [min, max])]);
    if (state !== this.drawn) this.draw();
    this.drawn = state;
  }

  draw() {
    if (this.#past === null) return;
    const { status } = this.loop;
    const [past, [start, end]] = [this.#past, this.range];
    const prediction = this.future && this.#end === null && !status.stale ? this.#prediction : null;
    const steps = prediction ? Object.values(prediction.cv)[0].length : 0;
    const origin = prediction ? Math.max(seconds(prediction.time), past.time.at(-1) ?? 0) : end;
    const ahead = Array.from({ length: steps }, (_, step) => origin + (step + 1) * status.sample_time);
    const time = [...past.time, ...ahead];
    const charts = [];
    for (const kind of ["cv", "mv", "dv", "estimates"]) {
      for (const [name, variable] of Object.entries(status[kind] ?? {})) {
        if (!this.shown.has(kind === "estimates" ? estimateKey(name) : name)) continue;
        const logged = (group) => (Object.hasOwn(past[group], name) ? past[group][name] : past.time.map(() => null));
        const values = logged(kind === "estimates" ? kind : "values");
        const held = kind === "mv" && !past.thinned;
        const chart = { name: kind === "estimates" ? `${name}, estimated` : name, unit: variable.unit, limits: [variable.min, variable.max] };
        [chart.lines, chart.data] = [[{ label: "value", style: "value", held }], [time, [...values, ...ahead.map(() => null)]]];
        if (kind === "cv") {
          chart.lines.push({ label: "set-point", style: "guide", held: true });
          const wanted = ahead.map((at) => (status.mode === "auto" ? this.#setpointAt(name, at) : null));
          chart.data.push([...logged("setpoints"), ...wanted]);
        }
        if (this.future && (kind === "cv" || kind === "mv")) {
          const path = prediction?.[kind][name] ?? [];
          const later = ahead.map((_, step) => (kind === "cv" ? path[step] : path[Math.min(step + 1, path.length - 1)]));
          chart.lines.push({ label: kind === "cv" ? "predicted" : "planned", style: "future", held: kind === "mv" });
          chart.data.push([...values.map((value, row) => (steps && row === values.length - 1 ? value : null)), ...later]);
        }
        charts.push(chart);
      }
    }
    const last = Math.min(ahead.at(-1) ?? end, end + this.span / 2);
    this.charts.draw(charts, { range: [start, last], now: steps ? origin : null, events: past.events, slices: this.slices });
    write(this.period, `${moment(start)} to ${moment(end)}`);
    const empty = charts.length ? past.time.length === 0 && "No samples in this period." : "No variable is chosen.";
    write(this.note, empty || (past.complete ? "" : "Older samples are still being summarised."));
  }

  #setpointAt(name, time) {
    const due = this.loop.remembered("schedule", () => []).findLast((entry) => entry.variable === name && seconds(entry.at) <= time + 0.002);
    return due ? due.value : this.loop.status.cv[name].setpoint;
  }
}

/** In `shown`, where an estimate may share its name with a measurement. @type {(name: string) => string} */
export const estimateKey = (name) => `=${name}`;
