// Which logged samples a fit or a comparison uses: a test or a period, less bad slices. And adding a file's.

import { query } from "../api.js";
import { ask } from "../dialogs.js";
import { attempt, button, field, fill, h, input, refusal, render, select, write } from "../dom.js";
import { iso, moment, seconds } from "../format.js";

/** @type {(loop: import("../loop.js").Context, trend: import("../trend.js").Trend) => {source: HTMLElement, slices: HTMLElement, upload: HTMLElement, request: () => object}} */
export function samples(loop, trend) {
  const source = h("select", { onchange: () => showTest().catch(() => {}) });
  const list = h("div");
  let tests = [];
  trend.slices = loop.remembered("slices", () => []);

  async function listTests(chosen) {
    tests = (await loop.call("GET", "/experiments")).filter((test) => test.first_sample != null);
    const options = [...tests.toReversed().map(({ id, state }) => [String(id), `Test ${id} (${state})`]), ["trend", "The period on the trend"], ["all", "The newest 100,000 samples"]];
    const newest = ["finished", "aborted"].map((end) => tests.findLast(({ state }) => state === end)).find(Boolean);
    const wanted = chosen || source.value || String(newest?.id ?? "all");
    const isNew = wanted !== source.value;
    fill(source, [...select(options).children]).value = wanted;
    if (isNew) await showTest();
  }

  async function showTest() {
    const test = tests.find(({ id }) => String(id) === source.value);
    if (!test?.last_sample) return;
    const timeOf = async (sample) => (await loop.call("GET", `/history${query({ cursor: sample - 1, limit: 1 })}`)).items[0]?.time;
    const ends = await Promise.all([test.first_sample, test.last_sample - 1].map(timeOf));
    if (ends.every(Boolean)) trend.show(...ends.map(seconds));
  }

  function changeSlices(change) {
    change(trend.slices);
    trend.draw();
    const item = ([start, end], index) =>
      h("p", {}, `Left out: ${moment(start)} to ${moment(end)} `, button("Remove", () => changeSlices((all) => all.splice(index, 1)), { "aria-label": `Remove slice ${index + 1}` }));
    render(list, trend.slices, () => trend.slices.map(item));
  }

  function typeSlice() {
    const ends = trend.range.map((time) => h("input", { type: "datetime-local", step: 1, required: true, value: moment(time).replace(" ", "T") }));
    ask("Leave out a slice", h("div.row.fields", {}, field("From", ends[0]), field("To", ends[1])), "Add", async () => {
      const [start, end] = ends.map(({ value }) => seconds(value));
      if (end <= start) throw new Error("It must end after it starts.");
      changeSlices((all) => all.push([start, end]));
    });
  }

  const mark = button("Mark bad slices", () => {
    trend.onMark = trend.onMark ? null : (start, end) => changeSlices((all) => all.push([start, end]));
    mark.setAttribute("aria-pressed", trend.onMark !== null);
    write(advice, trend.onMark ? "Drag across the trend." : "");
  }, { "aria-pressed": "false" });
  const advice = h("span.note");

  function request() {
    const exclude = trend.slices.map(([start, end]) => ({ start: iso(start), end: iso(end) }));
    if (source.value === "trend") return { start: iso(trend.range[0]), end: iso(trend.range[1]), exclude };
    return source.value === "all" || !source.value ? { start: iso(0), exclude } : { experiment: Number(source.value), exclude };
  }

  const refresh = (chosen) => listTests(chosen).catch(() => {}); // the outage is shown elsewhere, and this is tried again after it
  loop.after(["experiment"], refresh);
  refresh();
  changeSlices(() => {});
  const imported = ({ start, end }) => (trend.show(seconds(start), seconds(end)), refresh("trend"));
  const slices = h("div", {}, h("p.row", {}, mark, button("Type a slice", typeSlice), advice), list);
  return { source: field("Samples", source), slices, upload: upload(loop, imported), request };
}

function upload(loop, imported) {
  const [file, problem, outcome] = [h("input", { type: "file", required: true }), refusal(), h("p", { role: "status" })];
  const tags = input("", { class: "wide", placeholder: "VARIABLE=COLUMN, …" });
  const order = select([["", "From the file"], ["day", "Day first"], ["month", "Month first"]]);
  const decimal = select([["", "From the file"], ["point", "Point"], ["comma", "Comma"]]);
  const [timezone, sheet] = [input(Intl.DateTimeFormat().resolvedOptions().timeZone, { class: "wide" }), input()];
  const go = h("button", {}, "Upload");
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(go, problem, async () => {
      write(outcome, "Importing…");
      const options = { tag: tags.value.split(",").map((tag) => tag.trim()), order: order.value, decimal: decimal.value, timezone: timezone.value.trim(), sheet: sheet.value };
      const found = await loop.call("POST", `/history${query(options)}`, file.files[0]).finally(() => write(outcome, ""));
      write(outcome, `Added ${found.added} samples, from ${moment(found.start)} to ${moment(found.end)}; ${found.known} were there already. Read ${found.notes.join("; ")}.`);
      imported(found);
    });
  };
  const options = h("div.row.fields", {}, field("Columns with other names", tags), field("Dates", order), field("Decimal mark", decimal), field("Time zone", timezone), field("Sheet", sheet));
  return h("form", { onsubmit }, h("div.row.fields", {}, field("CSV or spreadsheet", file), go), h("details", {}, h("summary", {}, "How to read it"), options), problem, outcome);
}
