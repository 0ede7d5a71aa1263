// Choosing a tag to add to a trend.

/** @import { Tag } from "../api/types.js" */
/** @import { Plant } from "../plant.js" */

import { messageOf, request } from "../api/client.js";
import { fill, h, setText } from "../lib/dom.js";
import { newestOnly } from "../lib/tasks.js";
import { deviceSelect } from "../parts/device-select.js";
import { matcher } from "../parts/groups.js";

const MAX_OFFERS = 12;

/** @param {Tag} tag */
export function canTrend(tag) {
  return tag.kind !== "command" && tag.type !== "text";
}

/**
 * @param {Plant} plant
 * @param {{ device: string, isChosen: (tag: Tag) => boolean, onPick: (tag: Tag) => void }} options
 * @param {AbortSignal} signal
 */
export function tagPicker(plant, { device, isChosen, onPick }, signal) {
  /** @type {Tag[]} */
  let tags = [];
  const search = h("input", {
    type: "search",
    placeholder: "Search tags",
    "aria-label": "Search tags",
    oninput: () => show(),
  });
  const [offers, note] = [h("div", { class: "row offers" }), h("span", { class: "note", role: "status" })];

  const offer = (/** @type {Tag} */ tag) => {
    const onclick = () => {
      const place = [...offers.children].indexOf(element);
      onPick(tag);
      // The button has been removed, so the focus moves to its neighbour.
      const next = offers.children[place] ?? offers.lastElementChild;
      (next instanceof HTMLElement ? next : search).focus({ preventScroll: true });
    };
    const element = h("button", { type: "button", title: tag.description, onclick }, `+ ${tag.label ?? tag.tag}`);
    return element;
  };
  const show = () => {
    const found = tags.filter(matcher(search.value)).filter((tag) => !isChosen(tag));
    const rest = found.length - MAX_OFFERS;
    search.disabled = tags.length === 0;
    fill(offers, ...found.slice(0, MAX_OFFERS).map(offer));
    setText(
      note,
      rest > 0 ? `${rest} more match` : tags.length > 0 && found.length === 0 ? "No other tag matches." : "",
    );
  };

  const nextRequest = newestOnly(signal);
  const onChange = async (/** @type {string} */ id) => {
    const signal = nextRequest();
    tags = [];
    show();
    if (!id) return;
    try {
      /** @type {Tag[]} */
      const all = await request(`tags/${id}`, { signal });
      const rank = (/** @type {Tag} */ tag) =>
        tag.quality === "absent" ? 3 : tag.primary ? 0 : tag.kind === "live" ? 1 : 2;
      tags = all.filter(canTrend).sort((a, b) => rank(a) - rank(b));
      show();
    } catch (error) {
      if (!signal.aborted) setText(note, messageOf(error));
    }
  };
  onChange(device);

  const devices = deviceSelect(plant, signal, { any: "Choose a device", chosen: device, onChange });
  const head = h("div", { class: "row tools" }, h("h2", {}, "Add a tag"), devices, search, note);
  return { element: h("section", { class: "picker panel stack" }, head, offers), show };
}
