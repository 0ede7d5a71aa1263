// The frames on one bus, live.

/** @import { BusInfo, TraceFrame } from "../api/types.js" */
/** @import { View } from "./view.js" */

import { messageOf, request } from "../api/client.js";
import { follow } from "../api/stream.js";
import { button, download, fill, h, problemLine, select, setText, table } from "../lib/dom.js";
import { counted, preciseTime } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { link, remember } from "../lib/route.js";
import { newestOnly, repeat, sleep } from "../lib/tasks.js";
import { badge, setBadge } from "../parts/badge.js";
import { deviceSelect } from "../parts/device-select.js";
import { NO_TAGS, setTitle } from "./view.js";

const MAX_KEPT = 5000;
const MAX_SHOWN = 200;

/** A frame, or a remark that some are missing. @typedef {{ key: string, frame?: TraceFrame, remark?: string }} Entry */

/** @type {View} */
export function trace({ plant, route, signal }) {
  setTitle("Trace", plant);
  plant.watch(NO_TAGS);
  const bus = route.id;
  const [busChoice, problem] = [h("span"), problemLine()];
  offerBuses(busChoice, problem, bus, signal);
  if (!bus) return [h("h1", {}, "Trace"), problem];

  /** Oldest first. @type {Entry[]} */
  let entries = [];
  let device = route.query.get("device") ?? "";
  let isPaused = false;
  let count = 0;
  const faultsOnly = h("input", { type: "checkbox", onchange: () => paint() });
  const [body, none] = [h("tbody"), h("p", { class: "empty" })];
  const showRows = keyedList(body, (/** @type {Entry} */ { key }) => key, row);
  const chosen = () =>
    entries.filter(
      ({ frame }) => !frame || ((!device || frame.device === device) && (!faultsOnly.checked || frame.fault)),
    );
  const paint = () => {
    showRows(chosen().slice(-MAX_SHOWN).reverse());
    setText(none, body.childElementCount > 0 ? "" : isPaused ? "Paused." : "Waiting for frames.");
  };
  const add = (/** @type {Omit<Entry, "key">} */ entry) => {
    if (entry.remark && entry.remark === entries.at(-1)?.remark) return;
    entries.push({ key: String(count++), ...entry });
    if (entries.length > 1.1 * MAX_KEPT) entries = entries.slice(-MAX_KEPT);
  };

  const nextStream = newestOnly(signal);
  const connect = () => {
    const signal = nextStream();
    if (isPaused || document.hidden) return add({ remark: "The trace was paused here." });
    follow(`buses/${bus}/trace`, {}, signal, {
      onOpen: () => setText(problem, ""),
      onMessage({ name, data }) {
        if (name === "frame") add({ frame: data });
        if (name === "lagged") add({ remark: `${counted(data.missed, "frame")} came too fast to be shown.` });
      },
      onLoss(error) {
        setText(problem, error.status === null ? "" : error.message);
        add({ remark: "The trace was interrupted here." });
      },
    });
  };
  document.addEventListener("visibilitychange", connect, { signal });
  connect();
  repeat(250, signal, paint);

  const pause = button("Pause", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume" : "Pause";
    connect();
  });
  const clear = () => {
    entries = [];
  };
  const save = () => download(`trace-${bus}.txt`, new Blob(chosen().map(textLine), { type: "text/plain" }));
  const onChange = (/** @type {string} */ id) => {
    device = id;
    remember({ device });
  };
  const tools = h(
    "div",
    { class: "row" },
    busChoice,
    deviceSelect(plant, signal, { any: "Any device", chosen: device, onChange, bus }),
    h("label", { class: "row" }, faultsOnly, "Faults only"),
    h("div", { class: "row" }, pause, button("Clear", clear), button("Save", save)),
  );
  return [
    h("div", { class: "row spread" }, h("h1", {}, "Trace"), tools),
    problem,
    h("div", { class: "panel" }, table("log trace", ["Time", "Direction", "Device", "Meaning", "Bytes"], body), none),
  ];
}

/**
 * Fills `place` with the choice of buses, or goes to the first bus if none is chosen.
 * @param {HTMLElement} place
 * @param {HTMLElement} problem
 * @param {string} chosen
 * @param {AbortSignal} signal
 */
async function offerBuses(place, problem, chosen, signal) {
  while (!signal.aborted) {
    try {
      /** @type {BusInfo[]} */
      const buses = await request("buses", { signal });
      const options = buses.map(({ id }) => /** @type {[string, string]} */ ([id, id]));
      fill(
        place,
        select("Bus", options, chosen, (id) => location.assign(link(`trace/${id}`))),
      );
      if (!buses[0]) setText(problem, "The configuration has no buses yet.");
      else if (!chosen) location.replace(link(`trace/${buses[0].id}`));
      return;
    } catch (error) {
      setText(problem, messageOf(error));
      await sleep(2000, signal);
    }
  }
}

/** @param {Entry} entry */
function row({ frame, remark }) {
  if (!frame) return { element: h("tr", {}, h("td", { class: "note", colspan: 5 }, remark)), show() {} };
  const { time, direction, device, meaning, bytes, fault } = frame;
  const element = h(
    "tr",
    { class: fault ? "faulty" : direction },
    h("td", { class: "time" }, preciseTime(time)),
    h("td", { class: "direction" }, direction === "tx" ? "→ tx" : "← rx"),
    h("td", { class: "device" }, device),
    h("td", { class: "meaning" }, fault && setBadge(badge(), fault, "warning"), " ", meaning),
    h("td", { class: "bytes" }, h("code", {}, bytes)),
  );
  return { element, show() {} };
}

/** @param {Entry} entry */
function textLine({ frame, remark }) {
  if (!frame) return `# ${remark}\n`;
  const { time, direction, device, meaning, bytes, fault } = frame;
  return `${time} ${direction} ${device} [${bytes}] ${fault ? `${fault}: ` : ""}${meaning}\n`;
}
