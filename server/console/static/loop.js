// What every tab of a loop shares: its stream, its mode, its alarms and the line that explains it.

import { call } from "./api.js";
import { confirmChange } from "./dialogs.js";
import { badge, button, fill, h, render, write } from "./dom.js";
import { duration, moment, percent, plain, withUnit } from "./format.js";
import { follow } from "./live.js";
import { events } from "./views/events.js";
import { models } from "./views/models.js";
import { operate } from "./views/operate.js";
import { alarmList, modeOf } from "./views/overview.js";
import { tests } from "./views/tests.js";
import { tuning } from "./views/tuning.js";

/**
 * @typedef {{signal: AbortSignal, showOutage: (isDown: boolean) => void, can: (role: string) => boolean}} Shell
 * @typedef {object} Context What a tab is given. Its listeners end with its `signal`.
 * @property {any} status The latest
 * @property {string} path
 * @property {AbortSignal} signal
 * @property {(role: string) => boolean} can
 * @property {(method: string, path: string, body?: any) => Promise<any>} call
 * @property {(kind: string, listener: (data: any) => void) => void} on
 * @property {(kinds: string[], reload: () => void) => void} after Such an event, or an outage
 * @property {(key: string, first: () => any) => any} remembered From tab to tab
 */

const TABS = { "": ["Operate", operate], tuning: ["Tuning", tuning], tests: ["Tests", tests], models: ["Models", models], events: ["Events", events] };
const MODES = {
  off: "The server lets go of the plant, and stops reading it.",
  monitor: "The server stops moving the inputs, and leaves them where they are. Any test ends.",
  auto: "The controller starts to move the inputs, towards these set-points.",
};

/** @type {(name: string, tab: string, shell: Shell) => {name: string, element: HTMLElement, open: (tab: string) => void}} */
export function loopPage(name, tab, shell) {
  const path = `/loops/${encodeURIComponent(name)}`;
  const [messages, memory] = [new EventTarget(), new Map()];
  const [modes, facts, alarms, marks] = [h("div.modes", { role: "group", "aria-label": "Mode" }), h("span.note"), h("div", { "aria-live": "polite" }), h("span")];
  const explanation = h("p.explanation");
  const [tabs, body] = [h("nav.tabs", { "aria-label": "Views of the loop" }), h("div", {}, h("p.note", {}, "Loading…"))];
  const element = h("div", {}, h("div.row", {}, h("h1", {}, name), modes, marks, h("span.spacer"), facts), explanation, alarms, tabs, body);
  let [status, closing] = [null, null];
  fill(tabs, Object.entries(TABS).map(([key, [label]]) => h("a", { href: `#${path}/${key}` }, label)));

  function open(wanted) {
    tab = Object.hasOwn(TABS, wanted) ? wanted : "";
    Object.keys(TABS).forEach((key, index) => (key === tab ? tabs.children[index].setAttribute("aria-current", "page") : tabs.children[index].removeAttribute("aria-current")));
    if (status === null) return;
    closing?.abort();
    closing = new AbortController();
    const signal = AbortSignal.any([closing.signal, shell.signal]);
    const on = (kind, listener) => messages.addEventListener(kind, (event) => listener(event.detail), { signal });
    const after = (kinds, reload) => {
      let waiting = null;
      const soon = () => (waiting ??= setTimeout(() => ((waiting = null), signal.aborted || reload()), 200));
      on("event", (event) => (kinds.length === 0 || kinds.includes(event.kind)) && soon());
      on("up", soon);
    };
    const remembered = (key, first) => (memory.has(key) || memory.set(key, first()), memory.get(key));
    const context = { path, signal, on, after, remembered, can: shell.can, call: (method, rest, content) => call(method, path + rest, content) };
    fill(body, TABS[tab][1](Object.defineProperty(context, "status", { get: () => status })));
  }

  function setMode(mode) {
    if (mode === status.mode && !(mode === "monitor" && status.experiment)) return;
    const aims = Object.entries(mode === "auto" ? status.cv : {}).filter(([, cv]) => cv.setpoint != null && cv.in_use);
    const rows = aims.map(([name, cv]) => [name, withUnit(plain(cv.value, 5), cv.unit), withUnit(plain(cv.setpoint, 5), cv.unit)]);
    confirmChange(`Switch ${name} to ${mode}`, [["Mode", modeOf(status), mode], ...rows], () => call("PUT", `${path}/mode`, { mode }), MODES[mode]);
  }

  function update() {
    element.classList.toggle("stale", status.stale);
    render(modes, status.mode, () =>
      shell.can("operator")
        ? Object.keys(MODES).map((mode) => button(mode, () => setMode(mode), { "aria-pressed": String(mode === status.mode) }))
        : h("span.badge", {}, status.mode),
    );
    const isStale = status.stale && status.mode !== "off";
    render(marks, [isStale, !!status.experiment], () => [status.experiment && h("span.badge", {}, "test"), " ", isStale && badge("warning", "Stale values")]);
    render(alarms, status.alarms, () => alarmList(status.alarms, 6));
    write(explanation, status.explanation);
    const model = status.model == null ? "no model" : `model ${status.model}`;
    const trust = status.trust != null && status.controller !== "pid" && !status.linear && `trust ${percent(status.trust)}`;
    const parts = [status.controller, model, trust, `every ${duration(status.sample_time)}`, status.time && moment(status.time)];
    write(facts, parts.filter(Boolean).join("  ·  "));
  }

  follow(name, (kind, data) => {
    if (kind === "up" || kind === "down") shell.showOutage(kind === "down");
    if (kind === "missing") fill(element, h("h1", {}, name), h("p.refusal", { role: "alert" }, data));
    if (kind === "status") {
      const shape = (each) => JSON.stringify(each && ["cv", "mv", "dv"].map((group) => Object.keys(each[group])));
      const isNew = shape(data) !== shape(status); // also when the server comes back with another configuration
      status = data;
      update();
      if (isNew) (memory.clear(), open(tab));
    }
    messages.dispatchEvent(new CustomEvent(kind, { detail: data }));
  }, shell.signal);
  open(tab);
  return { name, element, open };
}
