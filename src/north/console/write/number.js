// Reading a typed number, and checking it against a tag's limits.

/** @import { Tag } from "../api/types.js" */

import { specialName, valueText } from "../lib/format.js";

/** A double tells apart all decimal numbers of up to this many digits. */
const EXACT_DIGITS = 15;

/**
 * Takes a decimal point or comma, and refuses what could be read in two ways.
 * @param {string} typed
 * @returns {number | bigint}
 * @throws {RangeError} with a message for the user
 */
export function parseNumber(typed) {
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(typed.trim())) {
    throw new RangeError("That comma could mark thousands or decimals. Leave it out, or use a point.");
  }
  const text = typed.trim().replace(",", ".").replace("−", "-");
  const [, whole] = /^\+?(-?\d+)(?:\.0*)?$/.exec(text) ?? [];
  if (whole) return Number.isSafeInteger(Number(whole)) ? Number(whole) : BigInt(whole);

  const [, mantissa] = /^[+-]?(\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$/i.exec(text) ?? [];
  const number = Number(text);
  if (!mantissa || !Number.isFinite(number)) throw new RangeError("Enter a number, such as 12 or 12.5.");
  const digits = mantissa.replace(".", "").replace(/^0+|0+$/g, "").length;
  if ((digits > EXACT_DIGITS && String(number) !== text) || (number === 0 && digits > 0)) {
    throw new RangeError("That number has more digits than can be written exactly.");
  }
  return number;
}

/**
 * Checks only the minimum and the maximum. The gateway checks the step and the rules between tags.
 * @param {number | bigint} number
 * @param {Tag} tag
 * @throws {RangeError} with a message for the user
 */
export function checkLimits(number, tag) {
  if (specialName(number, tag)) return;
  if (tag.min != null && number < tag.min) throw new RangeError(`The lowest value is ${limitText(tag.min, tag)}.`);
  if (tag.max != null && number > tag.max) throw new RangeError(`The highest value is ${limitText(tag.max, tag)}.`);
}

/**
 * Such as `0.0 to 400.0 °C, in steps of 0.1`.
 * @param {Tag} tag
 */
export function describeLimits(tag) {
  const { min, max, step } = tag;
  const parts = [];
  if (min != null && max != null) parts.push(`${valueText(min, tag)} to ${limitText(max, tag)}`);
  else if (min != null) parts.push(`at least ${limitText(min, tag)}`);
  else if (max != null) parts.push(`at most ${limitText(max, tag)}`);
  if (step != null) parts.push(`in steps of ${step}`);
  return parts.join(", ");
}

/**
 * @param {number | bigint} limit
 * @param {Tag} tag
 */
function limitText(limit, tag) {
  return `${valueText(limit, tag)} ${tag.unit ?? ""}`.trim();
}
