// Texts about the health of a device or a bus.

/** @import { Counters, DeviceInfo } from "../api/types.js" */

import { dateAndTime } from "../lib/format.js";

/** @param {DeviceInfo} device */
export function modelText({ maker, model, profile }) {
  return `${maker} ${model}`.trim() || profile;
}

/**
 * Empty unless the device is offline.
 * @param {DeviceInfo} device
 */
export function outageText({ status, offline_since, last_error }) {
  if (status !== "offline") return "";
  const since = offline_since ? ` since ${dateAndTime(offline_since)}` : "";
  return `Offline${since}${last_error ? `: ${last_error.message}` : ""}`;
}

/**
 * Such as `3 timeout, 1 corrupt`.
 * @param {Counters} counters
 */
export function faultsText({ faults }) {
  const seen = Object.entries(faults).filter(([, count]) => count > 0);
  return seen.map(([kind, count]) => `${count.toLocaleString("en")} ${kind}`).join(", ") || "none";
}
