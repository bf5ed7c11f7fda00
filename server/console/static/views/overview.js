// Every loop, a row each.

import { badge, fill, h, render, table, write } from "../dom.js";
import { duration, percent, seconds } from "../format.js";
import { follow } from "../live.js";

/** @type {(status: any) => string} */
export const modeOf = (status) => status.mode + (status.experiment ? ", with a test" : "");

/** @type {(alarms: {level: string, message: string}[], most: number) => HTMLElement} */
export function alarmList(alarms, most) {
  const more = alarms.length > most && h("li", {}, `and ${alarms.length - most} more`);
  return h("ul.alarms", {}, alarms.slice(0, most).map(({ level, message }) => h("li", {}, badge(level, message))), more);
}

/** @type {(shell: import("../loop.js").Shell) => HTMLElement} */
export function overview(shell) {
  const body = h("div", {}, h("p.note", {}, "Loading…"));
  const rows = new Map();

  function row(name) {
    const cells = { mode: h("td.value.whole.live"), link: h("td.whole"), since: h("td.number.live"), share: h("td.number.live"), alarms: h("td"), words: h("td.words") };
    const link = h("a", { href: `#/loops/${encodeURIComponent(name)}/` }, name);
    rows.set(name, { ...cells, element: h("tr", {}, h("th", { scope: "row" }, link), Object.values(cells)) });
    return rows.get(name).element;
  }

  function update(loops) {
    const headings = ["Loop", "Mode", "Link", "#In auto for", "#Auto since start", "Alarms", "Now"];
    render(body, loops.map(({ name }) => name), () => table(headings, loops.map(({ name }) => row(name))));
    for (const status of loops) {
      const cells = rows.get(status.name);
      const link = status.mode === "off" ? "off" : !status.connected ? "down" : status.stale ? "stale" : "up";
      write(cells.mode, modeOf(status));
      render(cells.link, link, () => (link === "down" ? badge("error", link) : link === "stale" ? badge("warning", link) : h("span.live", {}, link)));
      write(cells.since, status.auto_since ? duration(seconds(status.time) - seconds(status.auto_since), 3) : "–");
      write(cells.share, percent(status.auto_share));
      render(cells.alarms, status.alarms, () => (status.alarms.length ? alarmList(status.alarms, 2) : h("span.note.live", {}, "none")));
      write(cells.words, status.explanation);
    }
  }

  follow(null, (kind, data) => (kind === "loops" ? update(data) : shell.showOutage(kind === "down")), shell.signal);
  return fill(h("div.stack"), h("h1", {}, "Loops"), h("section.panel", {}, body));
}
