// Requests to the gateway. Paths are relative, so the console also works under a proxy's prefix.

/** @import { Query } from "../lib/route.js" */

import { queryText } from "../lib/route.js";
import { stored } from "../lib/storage.js";
import { childOf } from "../lib/tasks.js";
import { parseJson } from "./json.js";

/**
 * @typedef {object} Options
 * @property {AbortSignal} signal
 * @property {Query} [query]
 * @property {string} [method]
 * @property {string} [body]
 * @property {Record<string, string>} [headers]
 * @property {number} [timeout] milliseconds within which the whole answer must arrive
 */

const DEFAULT_TIMEOUT = 15_000;

/** The secret of the user's token. It is kept until the tab is closed. */
export const token = stored("sessionStorage", "tagwire.token");

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number | null} status null if the gateway itself did not answer, so nobody knows what it did
   */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/** @param {unknown} error */
export function statusOf(error) {
  return error instanceof ApiError ? error.status : null;
}

/**
 * Resolves as soon as the answer begins.
 * @param {string} path below `api/v1/`
 * @param {Options} options
 */
export function send(path, { signal, query = {}, method, body, headers = {} }) {
  // A header is bytes, so a secret that is not ASCII is sent as UTF-8.
  const secret = String.fromCharCode(...new TextEncoder().encode(token.get()));
  const all = secret ? { ...headers, Authorization: `Bearer ${secret}` } : headers;
  return fetch(`api/v1/${path}${queryText(query)}`, { signal, method, body, headers: all, cache: "no-store" });
}

/**
 * Turns an answer with an error status into an `ApiError`.
 * @param {Response} response
 */
export async function responseError(response) {
  if (response.headers.get("Content-Type")?.startsWith("application/problem+json")) {
    const { detail } = /** @type {{ detail: string }} */ (await response.json());
    return new ApiError(detail.charAt(0).toUpperCase() + detail.slice(1), response.status);
  }
  return new ApiError(`Something other than the gateway answered, with status ${response.status}.`, null);
}

/**
 * @template T
 * @param {string} path
 * @param {Options} options
 * @param {(response: Response) => Promise<T>} read
 */
async function exchange(path, options, read) {
  const attempt = childOf(options.signal);
  const timer = setTimeout(() => attempt.abort(), options.timeout ?? DEFAULT_TIMEOUT);
  try {
    const response = await send(path, { ...options, signal: attempt.signal });
    // A write that did not succeed has an error status, but its body is the write's record.
    const isDocument = response.headers.get("Content-Type")?.startsWith("application/json");
    if (response.ok || (isDocument && options.method === "PUT")) return await read(response);
    throw await responseError(response);
  } catch (error) {
    throw error instanceof ApiError ? error : new ApiError("The gateway did not answer.", null);
  } finally {
    clearTimeout(timer);
    attempt.abort();
  }
}

/**
 * @template T
 * @param {string} path below `api/v1/`
 * @param {Options} options
 * @returns {Promise<T>}
 */
export function request(path, options) {
  return exchange(path, options, async (response) => /** @type {T} */ (parseJson(await response.text())));
}

/**
 * @param {string} path below `api/v1/`
 * @param {Options} options
 */
export function requestFile(path, options) {
  return exchange(path, options, (response) => response.blob());
}
