// Building the page. Text only ever becomes a text node, so no name or message can be markup.

/** @typedef {Node | string | number | null | undefined | false | Child[]} Child */

/**
 * @param {string} tag with classes after dots, as in `td.number`
 * @param {Record<string, any>} [attributes] `on…` are listeners, and null or false leaves one out
 * @param {...Child} children
 * @returns {any}
 */
export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(key, value === true ? "" : value);
  }
  return fill(element, children);
}

/** @type {(element: Element, ...children: Child[]) => any} */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

/** Leaves a selection alone if nothing has changed. @type {(element: Element, text: string) => void} */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const shown = new WeakMap();

/** Builds anew only when `state` has changed, and keeps the keyboard's place.
 * @type {(element: HTMLElement, state: any, build: () => Child) => void} */
export function render(element, state, build) {
  const key = JSON.stringify(state);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  const controls = () => [...element.querySelectorAll("button, a, input, select")];
  const place = controls().indexOf(document.activeElement);
  fill(element, build());
  if (place >= 0) (controls()[place] ?? controls().at(-1) ?? document.getElementById("page")).focus({ preventScroll: true });
}

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const panel = (title, ...children) => h("section.panel", { "aria-label": title }, h("h2", {}, title), children);

/** @type {(label: string, control: Element) => HTMLElement} */
export function field(label, control) {
  if (control.matches("select")) control.setAttribute("aria-label", label); // or its options would count as its name
  return h("label.field", {}, h("span", {}, label), control);
}

/** @type {(value?: string, attributes?: object) => HTMLInputElement} */
export const input = (value = "", attributes = {}) => h("input", { type: "text", value, autocomplete: "off", ...attributes });

/** @type {(options: [string, string][], chosen?: string, attributes?: object) => HTMLSelectElement} */
export const select = (options, chosen, attributes = {}) =>
  h("select", attributes, options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)));

/** @type {(label: string, onclick: () => any, attributes?: object) => HTMLButtonElement} */
export const button = (label, onclick, attributes = {}) => h("button", { type: "button", onclick, ...attributes }, label);

/** @type {(level: string, text: string) => HTMLElement} */
export const badge = (level, text) => h(`span.badge.${level}`, {}, text);

/** A heading that starts with `#` is that of a column of numbers. @type {(headings: string[], rows: Child) => HTMLElement} */
export function table(headings, rows) {
  const heading = (text) => h(text[0] === "#" ? "th.number" : "th", { scope: "col" }, text.replace(/^#/, ""));
  return h("div.scrolls", {}, h("table", {}, h("thead", {}, h("tr", {}, headings.map(heading))), h("tbody", {}, rows)));
}

/** @returns {HTMLElement} a line for what went wrong */
export const refusal = () => h("p.refusal", { role: "alert" });

/** Runs one action at a time for a control, and shows why it failed.
 * @type {(control: HTMLElement, problem: HTMLElement, action: () => Promise<any>) => Promise<void>} */
export async function attempt(control, problem, action) {
  if (control.getAttribute("aria-disabled")) return;
  control.setAttribute("aria-disabled", "true"); // `disabled` would lose the keyboard's place
  write(problem, "");
  try {
    await action();
  } catch (error) {
    write(problem, error.message);
  } finally {
    control.removeAttribute("aria-disabled");
  }
}

/** A part of the page that is fetched. It says when it is loading or has failed, and tries again by itself.
 * @type {(fetched: () => Promise<any>, build: (found: any) => Child, signal: AbortSignal) => {element: HTMLElement, reload: () => Promise<void>}} */
export function loaded(fetched, build, signal) {
  const body = h("div", {}, h("p.note", {}, "Loading…"));
  const problem = refusal();
  let latest = 0;
  async function reload() {
    const turn = ++latest;
    try {
      const found = await fetched();
      if (turn !== latest || signal.aborted) return;
      write(problem, "");
      render(body, found, () => build(found));
    } catch (error) {
      if (turn !== latest || signal.aborted) return;
      write(problem, error.message);
      if (!shown.has(body)) fill(body);
      setTimeout(() => turn === latest && !signal.aborted && reload(), 3000);
    }
  }
  queueMicrotask(reload);
  return { element: h("div", {}, problem, body), reload };
}
