// A drop-down list of the plant's devices.

/** @import { DeviceInfo } from "../api/types.js" */
/** @import { Plant } from "../plant.js" */

import { h, setText } from "../lib/dom.js";
import { keyedList } from "../lib/keyed.js";

/** @typedef {Pick<DeviceInfo, "id" | "name">} Choice */

/**
 * @param {Plant} plant
 * @param {AbortSignal} signal
 * @param {{ any: string, chosen: string, onChange: (id: string) => void, bus?: string }} options `any` names the empty choice
 */
export function deviceSelect(plant, signal, { any, chosen, onChange, bus }) {
  const element = h("select", { class: "devices", "aria-label": "Device", onchange: () => onChange(element.value) });
  const option = (/** @type {Choice} */ { id }) => {
    const element = h("option", { value: id, selected: id === chosen });
    return { element, show: (/** @type {Choice} */ { name }) => setText(element, name) };
  };
  const show = keyedList(element, (/** @type {Choice} */ { id }) => id, option);
  plant.onChange(signal, () => {
    const devices = [...plant.devices.values()].map(({ info }) => info).filter((info) => !bus || info.bus === bus);
    // A device that has been removed still has its records.
    const missing = chosen && !devices.some(({ id }) => id === chosen) ? [{ id: chosen, name: chosen }] : [];
    show([{ id: "", name: any }, ...devices, ...missing]);
  });
  return element;
}
