// Where the plant is within the active model's data, how far that model is trusted, and a bank's weights.

import { badge, h, loaded, render, table, write } from "../dom.js";
import { percent, plain, reading } from "../format.js";

/** @type {(loop: import("../loop.js").Context) => HTMLElement} */
export function coverage(loop) {
  const shares = h("div");
  let rows = [];
  const variable = (name) => ["cv", "mv", "dv"].map((kind) => loop.status[kind]).find((group) => Object.hasOwn(group, name))?.[name];

  function row([name, { low, high, counts }]) {
    const bars = (counts ?? [1]).map((count, _, all) => Object.assign(h("span"), { style: `height: ${counts ? 100 * Math.sqrt(count / Math.max(...all)) : 30}%` }));
    const cells = { marker: h("b"), value: h("td.number.value.live"), place: h("td.whole") };
    rows.push({ name, low, high, counts, ...cells });
    const histogram = h("td", {}, h("div.histogram", { "aria-hidden": "true" }, bars, cells.marker));
    return h("tr", {}, h("th", { scope: "row" }, name), h("td.number", {}, plain(low, 4)), histogram, h("td", {}, plain(high, 4)), cells.value, h("td.unit", {}, variable(name)?.unit), cells.place);
  }

  function build([model, found]) {
    rows = [];
    if (model == null) return h("p.note", {}, "The loop has no model yet.");
    if (Object.keys(found).length === 0) return h("p.note", {}, `Model ${model} was not fitted to data.`);
    const guessed = Object.values(found).some(({ counts }) => !counts) && h("p.note", {}, "This model has not kept its rows, so the range is two standard deviations either way.");
    queueMicrotask(() => update(loop.status));
    return [table(["Variable", "#From", "The model's data, and the plant", "To", "#Now", "Unit", ""], Object.entries(found).map(row)), guessed];
  }

  function update({ trust, linear, weights, controller }) {
    for (const { name, low, high, counts, marker, value, place } of rows) {
      const now = variable(name)?.value;
      const share = (now - low) / (high - low || 1);
      const isThin = counts && counts[Math.min(Math.floor(share * counts.length), counts.length - 1)] === 0;
      const words = now == null ? "" : share < -0.01 || share > 1.01 ? "outside" : isThin ? "in a gap" : "within";
      marker.hidden = now == null;
      marker.style.left = `${100 * Math.min(Math.max(share, -0.04), 1.04)}%`;
      write(value, reading(now));
      render(place, words, () => (words === "outside" ? badge("warning", words) : words));
    }
    const all = [["Trust in the local model", controller === "pid" || linear ? null : trust], ...Object.entries(weights ?? {}).map(([name, weight]) => [`Weight of ${name}`, weight])];
    const shown = all.filter(([, share]) => share != null).map(([label, share]) => [label, Number(share.toFixed(2))]);
    const line = ([label, share]) => h("tr", {}, h("th", { scope: "row" }, label), h("td", {}, h("progress", { value: share, "aria-label": label })), h("td.number.live", {}, percent(share)));
    render(shares, shown, () => shown.length > 0 && h("table", {}, h("tbody", {}, shown.map(line))));
  }

  let model = loop.status.model;
  const list = loaded(async () => [model, model == null ? {} : await loop.call("GET", `/models/${model}/coverage`)], build, loop.signal);
  loop.on("status", (status) => {
    if (status.model !== model) ((model = status.model), list.reload());
    update(status);
  });
  return h("div.stack", {}, list.element, shares);
}
