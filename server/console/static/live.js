// The event stream, kept open. EventSource cannot send a token, so it is read by hand.

import { query, request } from "./api.js";

const LONGEST_PATIENCE = 5; // seconds of silence
const RETRY = 700; // milliseconds

/**
 * Tells `receive` of each message by its kind, and also of `up` and `down`, and of `missing` for a loop that is not there.
 * @type {(loop: ?string, receive: (kind: string, data?: any) => void, signal: AbortSignal) => Promise<void>}
 */
export async function follow(loop, receive, signal) {
  let patience = LONGEST_PATIENCE;
  let isUp = null;
  const turn = (up) => up !== isUp && !signal.aborted && receive((isUp = up) ? "up" : "down");

  while (!signal.aborted) {
    // A browser allows six connections to a server, so a hidden tab gives its own up.
    if (document.hidden) {
      turn(false);
      await new Promise((shown) => document.addEventListener("visibilitychange", shown, { once: true }));
      continue;
    }
    const line = new AbortController();
    let timers = [];
    const wait = () => {
      timers.forEach(clearTimeout);
      timers = [setTimeout(() => turn(false), 1000 * patience), setTimeout(() => line.abort(), 1000 * LONGEST_PATIENCE)];
    };
    wait();
    try {
      const reply = await request("GET", `/stream${query({ loop })}`, undefined, AbortSignal.any([signal, line.signal]));
      for await (const [kind, data] of messages(reply)) {
        if (document.hidden || signal.aborted) break;
        if (kind === "status" || kind === "loops") {
          patience = Math.min(LONGEST_PATIENCE, ...[data].flat().map((status) => status.stale_after));
        }
        wait();
        turn(true);
        try {
          receive(kind, data);
        } catch (error) {
          reportError(error); // a fault in one view must not pass for an outage
        }
      }
    } catch (error) {
      if (error.status === 404) return void receive("missing", error.message);
    } finally {
      timers.forEach(clearTimeout);
      line.abort();
    }
    turn(false);
    await new Promise((resolve) => setTimeout(resolve, RETRY));
  }
}

/** @type {(reply: Response) => AsyncGenerator<[string, any]>} */
async function* messages(reply) {
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const whole = (rest + part.value).split("\n\n");
    rest = whole.pop();
    for (const message of whole) {
      const [kind, data] = message.split("\n");
      yield [kind.slice("event: ".length), JSON.parse(data.slice("data: ".length))];
    }
  }
}
