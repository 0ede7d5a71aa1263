// Waiting and repeating, until a signal is aborted.

/**
 * Ends early, without an error, when `signal` is aborted.
 * @param {number} milliseconds
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function sleep(milliseconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, signal.aborted ? 0 : milliseconds);
    signal.addEventListener("abort", wake);
  });
}

/**
 * Runs `task` now, and again after each pause, so that slow runs never pile up.
 * @param {number} pause in milliseconds
 * @param {AbortSignal} signal
 * @param {() => unknown} task
 */
export async function repeat(pause, signal, task) {
  while (!signal.aborted) {
    if (!document.hidden) await task();
    await sleep(pause, signal);
  }
}

/**
 * A controller that is also aborted along with `parent`.
 * @param {AbortSignal} parent
 */
export function childOf(parent) {
  const child = new AbortController();
  if (parent.aborted) child.abort();
  parent.addEventListener("abort", () => child.abort(), { signal: child.signal });
  return child;
}

/**
 * Gives a new signal at each call and aborts the one before, so that only the newest request shows its answer.
 * @param {AbortSignal} parent
 */
export function newestOnly(parent) {
  let current = childOf(parent);
  return () => {
    current.abort();
    current = childOf(parent);
    return current.signal;
  };
}
