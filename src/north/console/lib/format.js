// Values, names and times as people read them.

/** @import { Tag, Value } from "../api/types.js" */

/** @param {string} name such as `sensor_open` */
export function words(name) {
  return name.replaceAll("_", " ");
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * A number keeps the decimals of its tag's step, so that its width stays the same. It is never rounded.
 * @param {Value} value
 * @param {Pick<Tag, "step">} [tag]
 */
export function valueText(value, tag) {
  const text = String(value);
  if (typeof value !== "number" || text.includes("e")) return text;
  const decimals = (/** @type {string} */ number) => /\.(\d+)$/.exec(number)?.[1]?.length ?? 0;
  const missing = decimals(String(tag?.step)) - decimals(text);
  return missing > 0 ? `${text}${text.includes(".") ? "" : "."}${"0".repeat(missing)}` : text;
}

/**
 * The name of a value with a meaning of its own, such as `off` for 0.
 * @param {Value} value
 * @param {Tag} tag
 */
export function specialName(value, tag) {
  return Object.entries(tag.special ?? {}).find(([, special]) => special === value)?.[0];
}

/**
 * What follows a value: its unit, or the meaning of a special value.
 * @param {Value} value
 * @param {Tag} tag
 */
export function suffix(value, tag) {
  const special = specialName(value, tag);
  return special ? `(${words(special)})` : (tag.unit ?? "");
}

/**
 * @param {Value} value
 * @param {Tag} tag
 */
export function quantity(value, tag) {
  return `${valueText(value, tag)} ${suffix(value, tag)}`.trim();
}

/** @param {number} milliseconds */
export function duration(milliseconds) {
  const seconds = Math.max(0, Math.floor(milliseconds / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86_400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} d`;
}

/**
 * `2026-01-05 10:00:00.120`, in the browser's time zone.
 * @param {string | number} time
 */
function local(time) {
  const date = new Date(time);
  return new Date(date.getTime() - date.getTimezoneOffset() * 60_000).toISOString().slice(0, -1).replace("T", " ");
}

/** @param {string | number} time */
export const dateAndTime = (time) => local(time).slice(0, 19);

/** @param {string | number} time */
export const timeOfDay = (time) => local(time).slice(11, 19);

/** @param {string | number} time */
export const preciseTime = (time) => local(time).slice(11);
