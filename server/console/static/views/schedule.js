// Future set-points and disturbance forecasts.

import { ask, confirmChange } from "../dialogs.js";
import { button, field, h, input, loaded, select, table } from "../dom.js";
import { duration, moment, parseNumber, plain, withUnit } from "../format.js";

const MOST_SHOWN = 20;

/** @type {(loop: import("../loop.js").Context, trend: import("../trend.js").Trend) => HTMLElement} */
export function schedule(loop, trend) {
  const variable = (name) => (Object.hasOwn(loop.status.cv, name) ? loop.status.cv : loop.status.dv)[name];
  const valued = (name, value) => withUnit(plain(value), variable(name).unit);

  function row(entry) {
    const words = `${valued(entry.variable, entry.value)} at ${moment(entry.at)}`;
    const cancel = () => confirmChange("Cancel a scheduled change", [[entry.variable, words, "not scheduled"]], () => loop.call("DELETE", `/schedule/${entry.id}`));
    const control = loop.can("operator") && button("Cancel", cancel, { "aria-label": `Cancel ${entry.variable} ${words}` });
    const cells = [h("td.whole", {}, moment(entry.at)), h("th", { scope: "row" }, entry.variable), h("td", {}, entry.kind === "setpoint" ? "set-point" : "forecast")];
    return h("tr", {}, cells, h("td.number", {}, valued(entry.variable, entry.value)), h("td.number", {}, control));
  }

  function build(entries) {
    loop.remembered("schedule", () => []).splice(0, Infinity, ...entries);
    trend.draw();
    if (entries.length === 0) return h("p.note", {}, "Nothing is scheduled.");
    const more = entries.length > MOST_SHOWN && h("p.note", {}, `And ${entries.length - MOST_SHOWN} more.`);
    return [table(["Time", "Variable", "Kind", "#Value", ""], entries.slice(0, MOST_SHOWN).map(row)), more];
  }

  function add() {
    const { cv, dv, sample_time } = loop.status;
    const option = (words) => ([name, { unit }]) => [name, `${name} ${words}${unit && `, ${unit}`}`];
    const which = select([...Object.entries(cv).map(option("set-point")), ...Object.entries(dv).map(option("forecast"))]);
    const [value, delay] = [input("", { required: true }), input(duration(20 * sample_time), { required: true })];
    const at = h("input", { type: "datetime-local", step: 1 });
    const content = h("div.row.fields", {}, field("Variable", which), field("Value", value), field("In", delay), field("Or at", at));
    ask("Schedule a change", content, "Review", () => {
      const [name, number] = [which.value, parseNumber(value.value, "Value")];
      const isSetpoint = Object.hasOwn(cv, name);
      const when = at.value ? { at: new Date(at.value).toISOString() } : { in: delay.value };
      const changes = [[name, valued(name, variable(name)[isSetpoint ? "setpoint" : "value"]), `${valued(name, number)} ${when.at ? `at ${moment(when.at)}` : `in ${when.in}`}`]];
      const step = { ...when, [isSetpoint ? "setpoints" : "disturbances"]: { [name]: number } };
      return confirmChange("Confirm the scheduled change", changes, () => loop.call("POST", "/schedule", step), "The controller sees it ahead, and may start to move early.");
    });
  }

  const list = loaded(() => loop.call("GET", "/schedule"), build, loop.signal);
  loop.after(["schedule", "setpoint"], list.reload);
  return h("div", {}, list.element, loop.can("operator") && h("p", {}, button("Schedule a change", add)));
}
