// The period of time that a trend shows.

/**
 * @typedef {object} Period
 * @property {number} span in milliseconds
 * @property {number | null} end null if the period ends now, and moves with the clock
 */

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const MIN_SPAN = 2000;
const MAX_SPAN = 3650 * DAY;

export const SPANS = new Map([
  ["5 min", 5 * MINUTE],
  ["15 min", 15 * MINUTE],
  ["1 h", HOUR],
  ["8 h", 8 * HOUR],
  ["24 h", DAY],
  ["7 d", 7 * DAY],
  ["30 d", 30 * DAY],
]);

export const DEFAULT_SPAN = 15 * MINUTE;

/**
 * A period that would end now or later gets no fixed end, and moves with the clock.
 * @param {number} span
 * @param {number | null} end
 * @param {number} now
 * @returns {Period}
 */
export function period(span, end, now) {
  return {
    span: Math.round(Math.min(Math.max(span || DEFAULT_SPAN, MIN_SPAN), MAX_SPAN)),
    end: end !== null && end > 0 && end < now ? Math.round(end) : null,
  };
}

/**
 * @param {Period} period
 * @param {number} now
 */
export function bounds({ span, end }, now) {
  const to = end ?? now;
  return { from: Math.max(0, to - span), to };
}

/**
 * @param {Period} before
 * @param {number} factor
 * @param {number} now
 */
export function zoomed({ span, end }, factor, now) {
  return period(span * factor, end === null ? null : end + (span * (factor - 1)) / 2, now);
}

/**
 * @param {Period} before
 * @param {number} share of the span; negative is earlier
 * @param {number} now
 */
export function shifted({ span, end }, share, now) {
  return period(span, (end ?? now) + span * share, now);
}
