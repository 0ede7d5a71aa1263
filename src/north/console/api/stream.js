// Server-sent events through `fetch`, because `EventSource` cannot send a token or detect a silent stream.

/** @import { Query } from "../lib/route.js" */
/** @import { Message } from "./types.js" */

import { childOf, sleep } from "../lib/tasks.js";
import { ApiError, responseError, send } from "./client.js";
import { parseJson } from "./json.js";

/** The gateway sends a comment on an idle stream more often than this. */
const MAX_SILENCE = 12_000;
const RETRY_PAUSE = 1500;

/**
 * Splits a stream's text into events. The text may arrive in pieces of any size.
 * @param {(message: Message) => void} onMessage
 * @returns {(piece: string) => void}
 */
export function eventReader(onMessage) {
  let partial = "";
  let name = "";
  let data = "";
  return (piece) => {
    const lines = piece.split("\n");
    lines[0] = partial + lines[0];
    partial = lines.pop() ?? "";
    for (const line of lines) {
      if (line.startsWith("event:")) name = line.slice("event:".length).trim();
      else if (line.startsWith("data:")) data += `${line.slice("data:".length)}\n`;
      else if (line.trim() === "") {
        if (data) onMessage(/** @type {Message} */ ({ name, data: parseJson(data) }));
        name = "";
        data = "";
      }
    }
  };
}

/**
 * @typedef {object} Follower
 * @property {(message: Message) => void} onMessage
 * @property {(error: ApiError) => void} onLoss
 * @property {() => void} [onOpen]
 */

/**
 * Follows a stream until `signal` is aborted, and opens it again whenever it ends or falls silent.
 * @param {string} path
 * @param {Query} query
 * @param {AbortSignal} signal
 * @param {Follower} follower
 */
export async function follow(path, query, signal, follower) {
  while (!signal.aborted) {
    const error = await readToEnd(path, query, signal, follower).catch((/** @type {unknown} */ thrown) => thrown);
    if (signal.aborted) return;
    follower.onLoss(error instanceof ApiError ? error : new ApiError("The gateway does not answer.", null));
    await sleep(RETRY_PAUSE, signal);
  }
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {AbortSignal} signal
 * @param {Follower} follower
 */
async function readToEnd(path, query, signal, { onMessage, onOpen }) {
  const attempt = childOf(signal);
  const startWatchdog = () => setTimeout(() => attempt.abort(), MAX_SILENCE);
  let watchdog = startWatchdog();
  try {
    const response = await send(path, { query, signal: attempt.signal });
    if (!response.ok || !response.body) throw await responseError(response);
    onOpen?.();
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    const take = eventReader(onMessage);
    for (let piece = await reader.read(); !piece.done && !signal.aborted; piece = await reader.read()) {
      clearTimeout(watchdog);
      watchdog = startWatchdog();
      take(piece.value);
    }
  } finally {
    clearTimeout(watchdog);
    attempt.abort();
  }
}
