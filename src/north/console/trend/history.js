// Fetching history, for a chart or for a file.

/** @import { HistoryRow, Tag } from "../api/types.js" */

import { request, requestFile, statusOf } from "../api/client.js";
import { download } from "../lib/dom.js";
import { dateAndTime } from "../lib/format.js";
import { toPoints } from "./series.js";

/** @typedef {{ from: number, to: number }} Bounds */

/** A period of up to this many milliseconds shows every change. A longer one shows averages, minima and maxima. */
const EVERY_CHANGE_UP_TO = 20 * 60_000;
const CHART_POINTS = 1000;
const FILE_POINTS = 10_000;

/** @param {Bounds} bounds */
export function isAveraged({ from, to }) {
  return to - from > EVERY_CHANGE_UP_TO;
}

/**
 * @param {Tag} tag
 * @param {Bounds} bounds
 * @param {AbortSignal} signal
 */
export async function loadPoints(tag, bounds, signal) {
  const query = { ...bounds, points: isAveraged(bounds) ? CHART_POINTS : null };
  /** @type {HistoryRow[]} */
  const rows = await request(`history/${tag.device}/${tag.tag}`, { signal, query });
  return toPoints(tag, rows);
}

/**
 * Saves the gateway's CSV of every change, or of averages if there are too many changes for one answer.
 * @param {string[]} names as `device/tag`
 * @param {Bounds} bounds
 * @param {AbortSignal} signal
 * @returns {Promise<string>} what the user should know about the file
 */
export async function exportCsv(names, bounds, signal) {
  const save = async (/** @type {number | null} */ points) => {
    const query = { match: names.join(","), ...bounds, points, format: "csv" };
    const file = await requestFile("history", { signal, query, timeout: 120_000 });
    download(`trend-${dateAndTime(bounds.from).replace(" ", "-").replaceAll(":", "")}.csv`, file);
  };
  try {
    await save(null);
    return "";
  } catch (error) {
    if (statusOf(error) !== 422) throw error;
    await save(FILE_POINTS);
    return "This period has too many changes for one file, so the file holds averages, minima and maxima. Zoom in to get every change.";
  }
}
