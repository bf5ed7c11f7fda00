// Tuning, with the response that a change would give beside the present one.

import { Charts, key } from "../charts.js";
import { confirmChange } from "../dialogs.js";
import { attempt, badge, button, field, fill, h, input, loaded, panel, refusal, select, table, write } from "../dom.js";
import { duration, parseNumber, plain, withUnit } from "../format.js";

const CONTROLLERS = ["3dof", "multi-model", "offset-free", "nonlinear", "linearized", "pid"];
const KEYS = {
  tau_r: "τr, set-point", tau_u: "τu, unmeasured upset", weight: "Weight", gain: "PID gain", integral_time: "Integral time",
  tau_d: "τd, measured upset", move_weight: "Move weight", controller: "Controller", horizon: "Horizon, samples", moves: "Moves",
};
const isDuration = (name) => name.startsWith("tau") || name.endsWith("time");
const STEPS = { setpoint: "the set-point of", disturbance: "the measured disturbance", upset: "an unmeasured upset of" };
const MOST_CHARTS = 3; // of outputs, and of inputs

/** @type {(loop: import("../loop.js").Context) => HTMLElement} */
export function tuning(loop) {
  const [problem, note, figures] = [refusal(), h("p.note"), h("div")];
  const charts = new Charts(loop.signal);
  const legend = key([["value", "proposed"], ["other", "present"], ["guide", "set-point"], ["limit", "limit"]]);
  const mayTune = loop.can("engineer");
  let [settings, turn] = [[], 0];

  function control(path, value) {
    const name = path.at(-1);
    const old = name === "controller" ? value : isDuration(name) ? duration(value) : plain(value, 4);
    if (!mayTune) return h("span", {}, old || "–");
    const label = [path[1], KEYS[name]].filter(Boolean).join(" ");
    const attributes = { "aria-label": label, onchange: () => (element.classList.toggle("changed", element.value !== old), simulate()) };
    const element = name === "controller" ? select(CONTROLLERS.map((each) => [each, each]), old, attributes) : input(old, attributes);
    settings.push({ path, name, label, old, element });
    return element;
  }

  const edited = () => settings.filter(({ element, old }) => element.value !== old);

  function patch() {
    const document = Object.create(null);
    for (const { path, name, label, element } of edited()) {
      const text = element.value.trim();
      if (isDuration(name) && /^[\d.]+$/.test(text) && Number(text)) throw new Error(`${label}: give a unit too: s, min, h or d`);
      const parent = path.slice(0, -1).reduce((table, part) => (table[part] ??= Object.create(null)), document);
      parent[name] = name === "controller" || isDuration(name) ? text || null : parseNumber(text, label);
    }
    return document;
  }

  function build(present) {
    settings = [];
    const group = (kind, title, names) =>
      Object.keys(present[kind]).length > 0 &&
      table([title, ...names.map((name) => KEYS[name])], Object.entries(present[kind]).map(([variable, values]) =>
        h("tr", {}, h("th", { scope: "row" }, variable), names.map((name) => h("td", {}, control([kind, variable, name], values[name]))))));
    const apply = h("button.main", {}, "Apply");
    const onsubmit = (event) => (event.preventDefault(), attempt(apply, problem, review));
    // Enter in a field must simulate, and not apply.
    const onkeydown = (event) => event.key === "Enter" && event.target.matches("input") && (event.preventDefault(), simulate());
    const discard = () => (settings.forEach(({ element, old }) => ((element.value = old), element.classList.remove("changed"))), simulate());
    queueMicrotask(simulate);
    return h(
      "form.stack",
      { onsubmit, onkeydown },
      group("cv", "Controlled", ["tau_r", "tau_u", ...(present.controller === "pid" ? ["gain", "integral_time"] : ["weight"])]),
      group("dv", "Disturbance", ["tau_d"]),
      group("mv", "Manipulated", ["move_weight"]),
      h("div.row.fields", {}, ["controller", "horizon", "moves"].map((name) => field(KEYS[name], control([name], present[name])))),
      h("p.note", {}, "Each τ is the time constant of one response. A longer one moves the inputs more gently. Raise τu if the loop swings or follows the noise. An empty field takes its value from the model."),
      mayTune && h("div.row", {}, apply, button("Discard", discard)),
    );
  }

  async function review() {
    const [changes, document] = [edited().map(({ label, old, element }) => [label, old || "default", element.value || "default"]), patch()];
    if (changes.length === 0) throw new Error("Nothing is changed.");
    await confirmChange("Apply the tuning", changes, () => loop.call("PATCH", "/tuning", document), "It takes effect at the next sample.");
  }

  async function simulate() {
    if (!mayTune) return;
    const mine = ++turn;
    write(problem, "");
    const show = (isShown) => (charts.element.hidden = legend.hidden = figures.hidden = !isShown);
    show(false); // an old response must not pass for the new one
    if (loop.status.model == null) return write(note, "There is no model yet, so no response can be simulated.");
    write(note, "Simulating…");
    try {
      const found = await loop.call("POST", "/tuning/preview", patch());
      if (mine !== turn || loop.signal.aborted) return;
      show(true);
      draw(found);
    } catch (error) {
      if (mine === turn) (write(note, ""), write(problem, error.message));
    }
  }

  function draw({ runs, steps, setpoints, sample_time }) {
    const { cv, mv } = loop.status;
    const largest = (names, size) => names.toSorted((a, b) => size(b) - size(a)).slice(0, MOST_CHARTS);
    const outputs = largest(Object.keys(cv), (name) => steps.filter((step) => step.variable === name).length);
    const inputs = largest(Object.keys(mv), (name) => runs.proposed.movement[name] / (mv[name].max - mv[name].min || 1));
    const time = runs.present.values[outputs[0]].map((_, sample) => sample * sample_time);
    const chart = (group, held) => (name) => ({
      name,
      unit: group[name].unit,
      limits: [group[name].min, group[name].max],
      lines: [{ label: "present", style: "other", held }, { label: "proposed", style: "value", held }, ...(held ? [] : [{ label: "set-point", style: "guide", held: true }])],
      data: [time, runs.present.values[name], runs.proposed.values[name], ...(held ? [] : [setpoints[name]])],
    });
    const events = steps.map((step) => ({ at: step.time, level: "info", message: `A step in ${STEPS[step.kind]} ${step.variable}` }));
    charts.draw([...outputs.map(chart(cv, false)), ...inputs.map(chart(mv, true))], { range: [0, time.at(-1)], events });
    const listed = steps.map((step) => `${STEPS[step.kind]} ${step.variable} at ${duration(step.time, 3)}`).join(", ");
    write(note, `Steps in ${listed || "nothing"}. The plant is the loop's own model, so the model's errors and the noise do not show.`);
    const row = (label, figure, group, scale) => (name) =>
      h("tr", {}, h("th", { scope: "row" }, `${label} ${name}`), ["present", "proposed"].map((run) =>
        h("td.number", {}, runs[run][figure][name] == null ? "diverges" : withUnit(plain(scale * runs[run][figure][name], 3), group[name].unit))));
    const failure = runs.proposed.failure && h("p.refusal", {}, `The proposed tuning finds no move: ${runs.proposed.failure}`);
    fill(figures, failure, table(["", "#Present", "#Proposed"], [outputs.map(row("Mean error of", "iae", cv, 1 / time.length)), inputs.map(row("Travel of", "movement", mv, 1))]));
  }

  // Set-points change often, and must not wipe what is being typed.
  async function fetched() {
    const present = await loop.call("GET", "/tuning");
    Object.values(present.cv).forEach((cv) => delete cv.setpoint);
    return { ...present, model: loop.status.model };
  }
  const form = loaded(fetched, build, loop.signal);
  loop.after(["tuning", "model"], form.reload);
  legend.hidden = true;
  const left = h("div.stack", {}, panel("Tuning", form.element, problem), mayTune && panel("Review of the design", designReview(loop)));
  return h("div.columns", {}, left, mayTune && panel("Simulated response", note, charts.element, legend, figures));
}

/** On demand, since it takes some simulating. @type {(loop: import("../loop.js").Context) => HTMLElement} */
function designReview(loop) {
  const [problem, list] = [refusal(), h("div", { role: "status" })];
  const line = ({ level, topic, message }) => h("p", {}, level === "ok" ? h("b", {}, topic) : badge(level, topic), ` ${message}.`);
  async function review() {
    fill(list, h("p.note", {}, "Reviewing…"));
    fill(list, (await loop.call("GET", "/review").finally(() => fill(list))).map(line));
  }
  loop.after(["tuning", "model"], () => fill(list));
  return h("div", {}, button("Review the present tuning", ({ target }) => attempt(target, problem, review)), list, problem);
}
