// What has happened in the plant.

/** @import { EventRecord } from "../api/types.js" */
/** @import { Tone } from "../parts/badge.js" */
/** @import { View } from "./view.js" */

import { dateAndTime } from "../lib/format.js";
import { badge, setBadge } from "../parts/badge.js";
import { logView, subject } from "../parts/log.js";

/** @type {Record<string, Tone>} */
const KINDS = {
  alarm_raised: "alarm",
  alarm_cleared: "normal",
  device_offline: "alarm",
  device_online: "normal",
  setting_changed: "warning",
};

/** @type {View} */
export function events(context) {
  return logView(context, {
    title: "Events",
    path: "events",
    eventName: "event",
    filter: { parameter: "kind", values: Object.keys(KINDS) },
    headings: ["Time", "Kind", "Subject", "Message"],
    cells: (/** @type {EventRecord} */ event) => [
      [dateAndTime(event.time)],
      [setBadge(badge(), event.kind, KINDS[event.kind] ?? "normal")],
      [subject(event)],
      [event.message],
    ],
  });
}
