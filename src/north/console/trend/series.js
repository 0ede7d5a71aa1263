// Turning history into what a chart draws.

/** @import { HistoryRow, Tag, Value } from "../api/types.js" */

/**
 * A row of history as numbers. All three are null where the tag was not good.
 * @typedef {{ time: number, value: number | null, min: number | null, max: number | null, row: HistoryRow }} Point
 */

/**
 * A boolean is drawn as 0 or 1, and a choice as its place in the list.
 * @param {Tag} tag
 * @param {HistoryRow[]} rows
 * @returns {Point[]}
 */
export function toPoints(tag, rows) {
  /** @param {Value | null | undefined} value */
  const height = (value) => {
    if (typeof value !== "string") return value == null ? null : Number(value);
    return tag.choices?.includes(value) ? tag.choices.indexOf(value) : null;
  };
  return rows.map((row) => {
    const value = height(row.value);
    return { time: Date.parse(row.time), value, min: height(row.min) ?? value, max: height(row.max) ?? value, row };
  });
}

/**
 * The last point at or before `time`.
 * @param {Point[]} points oldest first
 * @param {number} time
 */
export function pointAt(points, time) {
  let [low, high] = [0, points.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((points[middle]?.time ?? time) <= time) low = middle + 1;
    else high = middle;
  }
  return points[low - 1];
}

/**
 * One time axis for several tags, then each one's values, minima and maxima. A value holds until the tag's next point,
 * and the last one until `end`.
 * @param {Point[][]} tags
 * @param {number} end
 * @returns {[number[], ...(number | null)[][]]}
 */
export function columns(tags, end) {
  // The moment before a gap is a point too, or the curve would stop at the last change before it.
  const moments = tags.flat().flatMap(({ time, value }) => (value === null ? [time - 1, time] : [time]));
  const times = [...new Set([...moments.filter((time) => time < end), end])].sort((a, b) => a - b);
  const heights = tags.flatMap((points) => {
    const held = times.map((time) => pointAt(points, time));
    return /** @type {const} */ (["value", "min", "max"]).map((key) => held.map((point) => point?.[key] ?? null));
  });
  return [times, ...heights];
}
