// A list of active alarms.

/** @import { Alarm } from "../api/types.js" */

import { fill, h } from "../lib/dom.js";
import { dateAndTime, words } from "../lib/format.js";
import { link } from "../lib/route.js";

/** @param {number} maxShown further alarms are only counted */
export function alarmList(maxShown) {
  const element = h("ul", { class: "alarms", "aria-label": "Active alarms", hidden: true });
  let shown = "[]";
  return {
    element,
    /** @param {Alarm[]} alarms */
    show(alarms) {
      const content = JSON.stringify(alarms);
      if (content === shown) return;
      shown = content;
      const newest = alarms.toSorted((a, b) => b.since.localeCompare(a.since));
      const rest = alarms.length - maxShown;
      element.hidden = alarms.length === 0;
      fill(element, ...newest.slice(0, maxShown).map(item), rest > 0 && h("li", {}, `and ${rest} more`));
    },
  };
}

/** @param {Alarm} alarm */
function item({ device, tag, message, since, quality }) {
  const qualityNote = quality === "good" ? "" : ` · now ${words(quality)}`;
  return h(
    "li",
    {},
    h("a", { class: "current", href: link(`device/${device}`, { search: tag }) }, message),
    h("span", { class: "note" }, `${tag} · since ${dateAndTime(since)}${qualityNote}`),
  );
}
