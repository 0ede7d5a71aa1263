// A tag's value as every view shows it. If it is not good, its quality is shown instead.

/** @import { Tag } from "../api/types.js" */

import { h, setText } from "../lib/dom.js";
import { suffix, valueText } from "../lib/format.js";
import { badge, isFaulty, setBadge } from "./badge.js";

export function reading() {
  const [number, state, unit] = [h("span", { class: "number" }), badge("current"), h("span", { class: "unit" })];
  return {
    element: h("span", { class: "reading current" }, number, state, " ", unit),
    /** @param {Tag} tag */
    show(tag) {
      const { value, quality } = tag;
      const isAlarm = tag.alarm && value === true;
      setText(number, value === null || isAlarm ? "" : valueText(value, tag));
      setText(unit, value === null ? "" : suffix(value, tag));
      if (isAlarm) setBadge(state, "true", "alarm");
      else
        setBadge(
          state,
          value === null && tag.kind !== "command" ? quality : "",
          isFaulty(quality) ? "warning" : "normal",
        );
    },
  };
}
