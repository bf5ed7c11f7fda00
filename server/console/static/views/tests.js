// Previewing a test, following it, and those that have run.

import { Charts, key } from "../charts.js";
import { confirmChange } from "../dialogs.js";
import { attempt, badge, button, fill, h, loaded, panel, refusal, render, table, write } from "../dom.js";
import { duration, moment, plain, withUnit } from "../format.js";
import { Trend } from "../trend.js";
import { testForm } from "./test-form.js";

const MOST_CHARTS = 6;
const [SHRINK, MOST_SHRINKS] = [0.7, 8];

/** @type {(loop: import("../loop.js").Context) => HTMLElement} */
export function tests(loop) {
  const [problem, summary, charts] = [refusal(), h("div"), new Charts(loop.signal)];
  const previewed = panel("Preview", summary, charts.element, key([["value", "planned, or predicted by the model"], ["limit", "limit"]]));
  const variable = (name) => [loop.status.cv, loop.status.mv].find((group) => Object.hasOwn(group, name))[name];
  let known = {}; // the active model's coverage
  previewed.hidden = true;

  async function preview(request) {
    const found = await loop.call("POST", "/experiments/preview", request);
    const paths = Object.entries(Object.keys(found.predicted).length ? found.predicted : found.signal).slice(0, MOST_CHARTS);
    const isAbsolute = Object.keys(found.predicted).length > 0;
    const time = (paths[0]?.[1] ?? []).map((_, sample) => sample * loop.status.sample_time);
    const passed = Object.entries(found.margins).filter(([, ends]) => Math.min(ends.min ?? 1, ends.max ?? 1) < -1e-9).map(([name]) => name);
    const leaves = ([name, path]) => Object.hasOwn(loop.status.cv, name) && Object.hasOwn(known, name) && path.some((value) => value < known[name].low || value > known[name].high);
    const unknown = Object.entries(found.predicted).filter(leaves).map(([name]) => name);
    const warning = passed.length > 0
      ? `The model expects ${passed.join(", ")} to pass a limit${found.moves === "inputs" ? ", which would abort the test" : ""}.`
      : unknown.length > 0 && `${unknown.join(", ")} would leave the model's data, where the plant may answer more strongly than this shows.`;
    const unmodelled = loop.status.model == null && " There is no model yet to predict the outputs. The test aborts if one passes its limits.";
    previewed.hidden = false;
    fill(summary, h("p", {}, `${found.length} samples, which take ${duration(found.duration, 3)}.`, unmodelled), warning && h("p", {}, badge("warning", warning)));
    const chart = ([name, path]) => {
      const { unit, min, max } = variable(name);
      const lines = [{ label: "value", style: "value", held: Object.hasOwn(loop.status.mv, name) }];
      return { name, unit, limits: isAbsolute ? [min, max] : [], lines, data: [time, path] };
    };
    charts.draw(paths.map(chart), { range: [0, time.at(-1) || 1] });
    if (found.objection) throw new Error(found.objection);
    return { ...found, warning };
  }

  async function start(request) {
    const found = await preview(request);
    const needed = found.moves === "setpoints" ? "auto" : "monitor";
    if (loop.status.mode !== needed) throw new Error(`This test needs the loop in ${needed}. Switch it at the top of the page.`);
    const moved = Object.keys(request.amplitudes ?? request.ranges ?? loop.status.mv);
    const changes = moved.map((name) => {
      const { unit, value, setpoint, min, max } = variable(name);
      const [base, size] = [needed === "auto" ? setpoint : value, request.amplitudes?.[name]];
      const ends = size ? [base - size, base + size] : (request.ranges?.[name] ?? [min, max]);
      return [name, withUnit(plain(base, 5), unit), withUnit(ends.map((end) => plain(end, 5)).join(" to "), unit)];
    });
    const note = `It starts ${request.in ? `in ${request.in}` : "now"}, takes ${duration(found.duration, 3)}, and then returns to the old values. ${found.warning || ""}`;
    if (await confirmChange("Start the test", changes, () => loop.call("POST", "/experiments", request), note)) previewed.hidden = true;
  }

  const action = (label, act, attributes) => button(label, ({ target }) => attempt(target, problem, act), attributes);

  function design(coverage) {
    known = coverage;
    const form = testForm(loop.status, coverage, () => (previewed.hidden = true));
    async function shrink() {
      for (let turn = 0; (await preview(form.request())).warning && turn < MOST_SHRINKS; turn++) form.scale(SHRINK);
    }
    const fitting = loop.status.model != null && action("Shrink to fit", shrink);
    return [form.element, h("div.row", {}, action("Preview", () => preview(form.request())), fitting, action("Start", () => start(form.request()), { class: "main" }))];
  }

  function history(list) {
    const row = ({ id, created, request, length, state, reason }) => {
      const { at, in: _, ...again } = request;
      const repeat = loop.can("engineer") && action("Repeat", () => start(again), { "aria-label": `Repeat test ${id}` });
      const outcome = state === "aborted" && reason !== "cancelled" ? badge("warning", `aborted: ${reason}`) : (reason ?? state);
      const what = `${request.kind} of ${Object.keys(request.amplitudes ?? request.ranges ?? { inputs: 0 }).join(", ")}`;
      const cells = [h("td.whole", {}, moment(created)), h("td.words", {}, what), h("td.number", {}, duration(length * loop.status.sample_time, 3))];
      return h("tr", {}, h("th", { scope: "row" }, id), cells, h("td.words", {}, outcome), h("td.number", {}, repeat));
    };
    if (list.length === 0) return h("p.note", {}, "No test has run yet.");
    const next = list.at(-1).state === "finished" && h("p", {}, `Test ${list.at(-1).id} has finished. `, h("a", { href: `#${loop.path}/models` }, "Fit a model to it"), ".");
    return [next, table(["Test", "Created", "Signal", "#Length", "State", ""], list.toReversed().slice(0, 50).map(row))];
  }

  const [bar, count, controls] = [h("progress", { "aria-label": "Progress of the test" }), h("span"), h("span.row")];
  const running = panel("Test in progress", h("div.row", {}, bar, count, controls));

  function follow({ experiment: test, sample_time }) {
    running.hidden = !test;
    if (!test) return;
    Object.assign(bar, { max: test.length, value: test.played });
    write(count, `Test ${test.id} is ${test.state}: ${duration((test.length - test.played) * sample_time, 3)} left`);
    const send = (method, rest) => () => loop.call(method, `/experiments/${test.id}${rest}`);
    render(controls, [test.id, test.state], () => [
      loop.can("operator") && test.state === "running" && action("Pause", send("POST", "/pause")),
      loop.can("engineer") && test.state === "paused" && action("Resume", () => confirmChange("Resume the test", [[`Test ${test.id}`, "paused", "running"]], send("POST", "/resume"))),
      loop.can("operator") && action("Cancel the test", send("DELETE", "")),
    ]);
  }

  const list = loaded(() => loop.call("GET", "/experiments"), history, loop.signal);
  const covered = async () => (loop.status.model == null ? {} : loop.call("GET", `/models/${loop.status.model}/coverage`));
  const form = loop.can("engineer") && loaded(async () => [await covered(), loop.status.mode, loop.status.time !== null], ([coverage]) => design(coverage), loop.signal);
  loop.after(["experiment"], list.reload);
  if (form) loop.after(["mode", "link"], form.reload);
  loop.on("status", follow);
  follow(loop.status);
  const left = h("div.stack", {}, running, form ? panel("Design a test", form.element, problem) : problem, panel("Tests", list.element));
  return h("div.columns", {}, left, h("div.stack", {}, previewed, panel("Trends", new Trend(loop).element)));
}
