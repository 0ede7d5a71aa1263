// Badges, which show a state as a word, and which states are abnormal.

/** @import { Status } from "../api/types.js" */

import { h, setText } from "../lib/dom.js";
import { words } from "../lib/format.js";

/** @typedef {"normal" | "warning" | "alarm"} Tone */

/** Qualities that do not mean a fault. */
const EXPECTED = new Set(["good", "unread", "disabled", "absent", "not_applicable"]);

/** @param {string} quality */
export function isFaulty(quality) {
  return !EXPECTED.has(quality);
}

/** @param {string} [classes] */
export function badge(classes = "") {
  return h("span", { class: `badge ${classes}` });
}

/**
 * @param {HTMLElement} element
 * @param {string} name
 * @param {Tone} tone
 */
export function setBadge(element, name, tone) {
  setText(element, words(name));
  if (element.dataset.tone !== tone) element.dataset.tone = tone;
  return element;
}

/**
 * @param {HTMLElement} element
 * @param {Status} status of a device or a bus
 */
export function setStatus(element, status) {
  setBadge(element, status, status === "offline" ? "alarm" : "normal");
}
