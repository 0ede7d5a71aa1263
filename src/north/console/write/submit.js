// Sending one write, and following it to its end.

/** @import { Tag, Value, WriteRecord } from "../api/types.js" */

import { messageOf, request, statusOf } from "../api/client.js";
import { valueJson } from "../api/json.js";
import { sleep } from "../lib/tasks.js";
import { isUnderWay } from "./states.js";

/**
 * @typedef {object} Progress
 * @property {string | null} state null while the gateway does not answer, so the outcome is not known
 * @property {string | null} detail
 * @property {number} [id] the id of the write's record, once there is one
 */

const POLL_PAUSE = 250;

/** Not `crypto.randomUUID`, which a page on plain HTTP does not have. */
export function idempotencyKey() {
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/**
 * Never repeats the request by itself: a motor must not start whenever the network returns.
 * @param {{ tag: Tag, value: Value, key: string }} write a second call with the same key makes no second write
 * @param {AbortSignal} signal stops following the write, but does not cancel it
 * @param {(progress: Progress) => void} report
 */
export async function submit({ tag, value, key }, signal, report) {
  /** @type {WriteRecord} */
  let record;
  try {
    record = await request(`tags/${tag.device}/${tag.tag}`, {
      signal,
      method: "PUT",
      query: { wait: "0" },
      headers: { "Content-Type": "application/json", "Idempotency-Key": key },
      body: `{"value":${valueJson(value)}}`,
    });
  } catch (error) {
    report(statusOf(error) === null ? { state: null, detail: null } : { state: "rejected", detail: messageOf(error) });
    return;
  }
  report(record);
  while (isUnderWay(record.state) && !signal.aborted) {
    await sleep(POLL_PAUSE, signal);
    try {
      record = await request(`writes/${record.id}`, { signal, timeout: 4000 });
      report(record);
    } catch {
      report({ state: null, detail: null, id: record.id });
    }
  }
}

/**
 * @param {number} id
 * @param {AbortSignal} signal
 */
export function cancelWrite(id, signal) {
  return request(`writes/${id}`, { signal, method: "DELETE" });
}
