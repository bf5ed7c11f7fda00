// The REST API. The token lasts as long as the browser's tab.

const TOKEN = "modmpc-token";

/** @type {(token: ?string) => void} */
export const keepToken = (token) => (token ? sessionStorage.setItem(TOKEN, token) : sessionStorage.removeItem(TOKEN));

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** Throws an error that has the server's own words, and its `status`.
 * @type {(method: string, path: string, body?: any, signal?: AbortSignal) => Promise<Response>} */
export async function request(method, path, body, signal) {
  const headers = hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)}` } : {};
  const isJson = body !== undefined && !(body instanceof Blob);
  if (isJson) headers["Content-Type"] = "application/json";
  let reply;
  try {
    reply = await fetch(`api/v1${path}`, { method, headers, signal, cache: "no-store", body: isJson ? JSON.stringify(body) : body });
  } catch {
    throw new Error(`The server does not answer.${method === "GET" ? "" : " Check whether this took effect."}`);
  }
  if (reply.ok) return reply;
  const detail = (await reply.json().catch(() => ({}))).detail ?? `The server answered ${reply.status}.`;
  if (reply.status === 401) dispatchEvent(new Event("unauthorised"));
  throw Object.assign(new Error(detail), { status: reply.status });
}

/** @type {(method: string, path: string, body?: any) => Promise<any>} */
export const call = async (method, path, body) => (await request(method, path, body)).json();

/** Leaves out what is empty, and repeats the key of a list. @type {(values: object) => string} */
export function query(values) {
  const pairs = Object.entries(values).flatMap(([key, value]) => [value].flat().map((each) => [key, each]));
  return `?${new URLSearchParams(pairs.filter(([, value]) => value != null && value !== ""))}`;
}

/** A plain link could not carry the token. @type {(path: string, name: string) => Promise<void>} */
export async function download(path, name) {
  const href = URL.createObjectURL(await (await request("GET", path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
