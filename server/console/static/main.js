// Signing in, the page's frame, and which view the address asks for.

import { call, hasToken, keepToken } from "./api.js";
import { attempt, button, field, fill, h, input, panel, refusal } from "./dom.js";
import { loopPage } from "./loop.js";
import { overview } from "./views/overview.js";

const ROLES = ["viewer", "operator", "engineer"];
const [top, page, outage] = ["top", "page", "outage"].map((id) => document.getElementById(id));
let [caller, leaving] = [null, new AbortController()];

/** @param {boolean} isDown */
function showOutage(isDown) {
  outage.hidden = !isDown;
  outage.textContent = isDown ? "No contact with the server. All values are stale. Trying again…" : "";
  document.body.classList.toggle("down", isDown);
}

/** @param {?string} theme */
function setTheme(theme) {
  document.documentElement.dataset.theme = theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  dispatchEvent(new Event("theme"));
}

function frame() {
  const switchTheme = () => {
    localStorage.setItem("modmpc-theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
    setTheme(localStorage.getItem("modmpc-theme"));
  };
  fill(
    top,
    h("a.brand", { href: "#/" }, "modmpc"),
    caller?.role && h("a", { href: "#/" }, "All loops"),
    h("span.spacer"),
    h("span.note", {}, `Times in ${Intl.DateTimeFormat().resolvedOptions().timeZone}`),
    caller?.role && h("span", {}, `${caller.name} (${caller.role})`),
    button("Light or dark", switchTheme),
    caller?.role && hasToken() && button("Sign out", signOut),
  );
}

function signOut() {
  keepToken(null);
  caller = { role: null };
  route();
}

function signIn() {
  const [token, problem, go] = [input("", { type: "password", class: "wide", required: true }), refusal(), h("button.main", {}, "Sign in")];
  const onsubmit = (event) => {
    event.preventDefault();
    attempt(go, problem, async () => {
      keepToken(token.value.trim());
      try {
        caller = await call("GET", "/me");
      } catch (error) {
        keepToken(null);
        throw error.status === 401 ? new Error("That token is not known.") : error;
      }
      route();
    });
  };
  fill(page, h("form.narrow", { onsubmit }, panel("Sign in", h("div.row.fields", {}, field("Token", token), go), problem)));
  token.focus();
}

let current = null; // the loop's page, which stays while its tabs change

function route() {
  const [, name, tab = ""] = location.hash.match(/^#\/loops\/([^/]+)\/?(\w*)/)?.map(decoded) ?? [];
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  if (caller.role && name && current?.name === name) return current.open(tab);
  leaving.abort();
  [leaving, current] = [new AbortController(), null];
  showOutage(false);
  frame();
  document.title = name && caller.role ? `${name} · modmpc` : "modmpc";
  if (!caller.role) return signIn();
  const shell = { signal: leaving.signal, showOutage, can: (role) => ROLES.indexOf(caller.role) >= ROLES.indexOf(role) };
  current = name ? loopPage(name, tab, shell) : null;
  fill(page, current?.element ?? overview(shell));
  page.focus({ preventScroll: true });
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

async function start() {
  try {
    caller = await call("GET", "/me");
  } catch (error) {
    if (error.status !== 401) {
      showOutage(true);
      return void setTimeout(start, 1000);
    }
    keepToken(null);
    caller = { role: null };
  }
  addEventListener("hashchange", route);
  addEventListener("unauthorised", () => caller.role && signOut());
  route();
}

setTheme(localStorage.getItem("modmpc-theme"));
frame();
start();
