// The audit trail: who wrote what, and how it ended.

/** @import { WriteRecord } from "../api/types.js" */
/** @import { View } from "./view.js" */

import { button, h } from "../lib/dom.js";
import { dateAndTime } from "../lib/format.js";
import { logView, subject } from "../parts/log.js";
import { STATES, stateBadge } from "../write/states.js";
import { cancelWrite } from "../write/submit.js";

/** @type {View} */
export function writes(context) {
  const { plant, signal } = context;
  return logView(context, {
    title: "Audit trail",
    path: "writes",
    eventName: "write",
    filter: { parameter: "state", values: Object.keys(STATES) },
    headings: ["Time", "State", "Subject", "Change", "Source", "Detail"],
    cells: (/** @type {WriteRecord} */ write, fail) => [
      [dateAndTime(write.created)],
      [stateBadge(write.state)],
      [subject(write)],
      [write.previous !== null && `${write.previous} → `, h("strong", {}, String(write.value ?? "no value"))],
      [write.source],
      [
        write.detail,
        write.state === "queued" &&
          plant.mayWrite &&
          button("Cancel write", () => cancelWrite(write.id, signal).catch(fail)),
      ],
    ],
  });
}
