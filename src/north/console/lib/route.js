// The current view and its filters. They are all in the URL's fragment, so every view can be bookmarked.

/** @typedef {{ view: string, id: string, query: URLSearchParams }} Route */
/** @typedef {Record<string, string | number | string[] | null | undefined>} Query */

/**
 * `?a=1&b=2`, without the empty entries.
 * @param {Query} query
 */
export function queryText(query) {
  const pairs = Object.entries(query).flatMap(([key, values]) => [values].flat().map((v) => [key, String(v ?? "")]));
  const text = String(new URLSearchParams(pairs.filter(([, value]) => value))).replaceAll("%2F", "/");
  return text && `?${text}`;
}

/**
 * @param {string} path such as `device/oven`
 * @param {Query} [query]
 */
export function link(path, query = {}) {
  return `#/${path}${queryText(query)}`;
}

/** @returns {Route} */
export function currentRoute() {
  const [, view = "", id = "", query] = /^#\/([\w-]*)\/?([\w-]*)[^?]*\??(.*)/.exec(location.hash) ?? [];
  return { view, id, query: new URLSearchParams(query) };
}

/**
 * Keeps a view's filters in the URL, without a step in the browser's history.
 * @param {Query} query
 */
export function remember(query) {
  const { view, id } = currentRoute();
  history.replaceState(null, "", link(id ? `${view}/${id}` : view, query));
}
