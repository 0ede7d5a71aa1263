// A filtered list of records, newest first, that keeps itself up to date and goes back a page at a time.

/** @import { Child } from "../lib/dom.js" */
/** @import { Context } from "../views/view.js" */

import { messageOf, request } from "../api/client.js";
import { button, h, problemLine, select, setText, table } from "../lib/dom.js";
import { words } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { link, remember } from "../lib/route.js";
import { newestOnly, repeat } from "../lib/tasks.js";
import { NO_TAGS, setTitle } from "../views/view.js";
import { deviceSelect } from "./device-select.js";

const PAGE = 100;
/** The page is also reloaded this often, because the stream reports a write only when it is final. */
const REFRESH = 3000;

/**
 * @template {{ id: number, state?: string }} Entry
 * @typedef {object} Log
 * @property {string} title
 * @property {"events" | "writes"} path
 * @property {"event" | "write"} eventName the event that the plant dispatches for a new record
 * @property {{ parameter: string, values: string[] }} filter
 * @property {string[]} headings
 * @property {(entry: Entry, fail: (error: unknown) => void) => Child[][]} cells
 */

/**
 * @template {{ id: number, state?: string }} Entry
 * @param {Context} context
 * @param {Log<Entry>} log
 */
export function logView({ plant, route, signal }, { title, path, eventName, filter, headings, cells }) {
  setTitle(title, plant);
  plant.watch(NO_TAGS);
  const query = Object.fromEntries(["device", filter.parameter].map((key) => [key, route.query.get(key) ?? ""]));
  const [body, none, problem, actionError] = [h("tbody"), h("p", { class: "empty" }), problemLine(), problemLine()];
  const row = (/** @type {Entry} */ entry) => {
    const contents = cells(entry, (error) => setText(actionError, messageOf(error)));
    const columns = contents.map((content, n) => h("td", { class: headings[n]?.toLowerCase() }, ...content));
    return { element: h("tr", {}, ...columns), show() {} };
  };
  const showRows = keyedList(body, (/** @type {Entry} */ entry) => `${entry.id} ${entry.state}`, row);

  /** The id at which each newer page ended. @type {number[]} */
  let pages = [];
  let lastId = 0;
  let loadedAt = 0;
  let isOutdated = false;
  const nextRequest = newestOnly(signal);
  const load = async () => {
    const signal = nextRequest();
    loadedAt = performance.now();
    isOutdated = false;
    try {
      /** @type {Entry[]} */
      const entries = await request(path, { signal, query: { ...query, before: pages.at(-1), limit: PAGE + 1 } });
      showRows(entries.slice(0, PAGE));
      lastId = entries[PAGE - 1]?.id ?? 0;
      newer.disabled = pages.length === 0;
      older.disabled = entries.length <= PAGE;
      paging.hidden = newer.disabled && older.disabled;
      setText(none, entries.length > 0 ? "" : `No ${path}${Object.values(query).some(Boolean) ? " match" : " yet"}.`);
      setText(problem, "");
    } catch (error) {
      if (!signal.aborted) setText(problem, plant.link === "lost" ? "" : messageOf(error));
    }
  };
  const turnTo = (/** @type {number[]} */ next) => {
    pages = next;
    older.disabled = true;
    setText(actionError, "");
    scrollTo(0, 0);
    load();
  };
  const newer = button("Newer", () => turnTo(pages.slice(0, -1)));
  const older = button("Older", () => turnTo([...pages, lastId]));
  const paging = h("div", { class: "row buttons", hidden: true }, newer, older);
  const setFilter = (/** @type {string} */ key) => (/** @type {string} */ value) => {
    query[key] = value;
    remember(query);
    turnTo([]);
  };

  const markOutdated = () => {
    isOutdated = true;
  };
  plant.addEventListener(eventName, markOutdated, { signal });
  repeat(300, signal, () => (isOutdated || loadedAt === 0 || performance.now() - loadedAt > REFRESH) && load());

  /** @type {[string, string][]} */
  const values = [
    ["", `Any ${filter.parameter}`],
    ...filter.values.map((v) => /** @type {[string, string]} */ ([v, words(v)])),
  ];
  const filters = h(
    "div",
    { class: "row" },
    deviceSelect(plant, signal, { any: "Any device", chosen: query.device ?? "", onChange: setFilter("device") }),
    select(`Filter by ${filter.parameter}`, values, query[filter.parameter] ?? "", setFilter(filter.parameter)),
  );
  return [
    h("div", { class: "row spread" }, h("h1", {}, title), filters),
    problem,
    actionError,
    h("div", { class: "panel" }, table("log", headings, body), none),
    paging,
  ];
}

/**
 * A link to what a record is about. A rejected write may name a device or tag that never existed.
 * @param {{ device: string, tag: string | null }} entry
 */
export function subject({ device, tag }) {
  const href = link(`device/${encodeURIComponent(device)}`, { search: tag });
  return h("a", { href }, h("code", {}, tag ? `${device}/${tag}` : device));
}
