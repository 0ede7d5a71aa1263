// A table of live tags.

/** @import { Tag } from "../api/types.js" */
/** @import { Plant } from "../plant.js" */

import { button, h, setText, table } from "../lib/dom.js";
import { dateAndTime, duration, quantity } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { link } from "../lib/route.js";
import { openWriteDialog } from "../write/dialog.js";
import { isFaulty } from "./badge.js";
import { reading } from "./reading.js";

/**
 * @param {Plant} plant
 * @param {AbortSignal} signal
 */
export function tagTable(plant, signal) {
  const body = h("tbody");
  const show = keyedList(
    body,
    (/** @type {Tag} */ tag) => tag.tag,
    (tag) => tagRow(tag, plant, signal),
  );
  return { element: table("tags", ["Tag", "Value", "Age", "Actions"], body), show };
}

/**
 * @param {Tag} tag
 * @param {Plant} plant
 * @param {AbortSignal} signal
 */
function tagRow({ device, tag: name, kind, type }, plant, signal) {
  const [label, description] = [h("span", { class: "label" }), h("span", { class: "note" })];
  const [value, last, age] = [reading(), h("div", { class: "note" }), h("td", { class: "age" })];
  const verb = kind === "command" ? "Send" : "Set";
  const write = button(verb, () => openWriteDialog(plant, device, name, signal), { "aria-label": `${verb} ${name}` });
  const href = link("trends", { tag: `${device}/${name}` });
  const trend = kind !== "command" && type !== "text" && h("a", { href, "aria-label": `Trend of ${name}` }, "Trend");
  const element = h(
    "tr",
    { "data-tag": name },
    h("th", { scope: "row" }, label, h("code", {}, name), " ", description),
    h("td", { class: "value" }, value.element, last),
    age,
    h("td", { class: "actions" }, write, trend),
  );
  return {
    element,
    /** @param {Tag} tag */
    show(tag) {
      const was = tag.value === null && tag.last_good;
      setText(label, tag.label ?? "");
      setText(description, tag.description);
      value.show(tag);
      setText(last, was ? `was ${quantity(was.value, tag)} at ${dateAndTime(was.time)}` : "");
      setText(age, tag.time && kind !== "command" ? duration(plant.now() - Date.parse(tag.time)) : "");
      write.toggleAttribute("hidden", !tag.writable || !plant.mayWrite);
      write.toggleAttribute("disabled", plant.link === "lost");
      element.classList.toggle("faulty", isFaulty(tag.quality));
      element.classList.toggle("alarming", tag.alarm === true && tag.value === true);
    },
  };
}
