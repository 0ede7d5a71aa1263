// What each state of a write means to the user.

/** @import { Tone } from "../parts/badge.js" */

import { badge, setBadge } from "../parts/badge.js";

/** @type {Record<string, [Tone, meaning: string]>} */
export const STATES = {
  queued: ["normal", "Waiting for its turn on the bus, or for the device to answer again."],
  sent: ["normal", "Sent. Waiting for the instrument."],
  confirmed: ["normal", "The instrument holds the new value: it was read back."],
  acknowledged: ["normal", "The instrument accepted it. It is not read back."],
  failed: ["alarm", "The write did not take effect as asked."],
  unknown: ["alarm", "It was sent, but the result is not known. Check the instrument before you try again."],
  expired: ["warning", "Its time ran out while it waited. It will not be sent."],
  rejected: ["warning", "The gateway rejected it. Nothing was sent."],
  superseded: ["warning", "A newer value for this tag replaced it. It was not sent."],
  cancelled: ["warning", "It was cancelled, and not sent."],
};

/** @param {string} state */
export function isUnderWay(state) {
  return state === "queued" || state === "sent";
}

/** @param {string} state */
export function stateBadge(state) {
  return setBadge(badge(), state, STATES[state]?.[0] ?? "warning");
}
