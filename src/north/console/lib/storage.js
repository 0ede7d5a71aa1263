// Texts in the browser's storage. If storage is blocked, a text is kept only until the page is loaded again.

/**
 * @param {"localStorage" | "sessionStorage"} place
 * @param {string} key
 */
export function stored(place, key) {
  let text = "";
  try {
    text = window[place].getItem(key) ?? "";
  } catch {
    // Blocked.
  }
  return {
    get: () => text,
    /** @param {string} next empty to forget */
    set(next) {
      text = next;
      try {
        if (next) window[place].setItem(key, next);
        else window[place].removeItem(key);
      } catch {
        // Blocked or full.
      }
    },
  };
}
