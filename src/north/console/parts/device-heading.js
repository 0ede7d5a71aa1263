// The top of a device's page: its identity, its health, and the actions for the whole device.

/** @import { DeviceInfo } from "../api/types.js" */

import { messageOf, request, requestFile } from "../api/client.js";
import { button, download, h, problemLine, setText } from "../lib/dom.js";
import { counted, dateAndTime, words } from "../lib/format.js";
import { link } from "../lib/route.js";
import { badge, setStatus } from "./badge.js";
import { faultsText, modelText, outageText } from "./health.js";

/**
 * @param {string} id
 * @param {AbortSignal} signal
 */
export function deviceHeading(id, signal) {
  const [name, status, outage] = [h("h1", {}, id), badge("current"), problemLine()];
  const [facts, health] = [h("p", { class: "note" }), h("p", { class: "note" })];
  const answer = h("p", { class: "note", role: "status" });
  /** @type {(label: string, task: () => Promise<string>) => HTMLButtonElement} */
  const action = (label, task) =>
    button(label, async () => {
      answer.textContent = "Asking…";
      answer.textContent = await task().catch(messageOf);
    });
  const reread = action("Read settings again", async () => {
    await request(`devices/${id}/refresh`, { signal, method: "POST" });
    return "The settings are being read. The Age column shows the progress.";
  });
  const saveLog = action("Save instrument log", async () => {
    const file = await requestFile(`devices/${id}/log`, { signal, query: { format: "csv" }, timeout: 120_000 });
    download(`${id}-log.csv`, file);
    return "";
  });
  const events = h("a", { class: "button", href: link("events", { device: id }) }, "Events");
  const trace = h("a", { class: "button" }, "Trace");
  const actions = h("div", { class: "row", hidden: true }, events, trace, reread, saveLog);
  const text = h("div", {}, h("div", { class: "heading" }, name, status), facts, health);

  return {
    element: h("div", { class: "stack" }, h("div", { class: "row spread" }, text, actions), answer, outage),
    /** @param {DeviceInfo} info */
    show(info) {
      const identity = Object.entries(info.identity).map(([key, value]) => `${words(key)} ${value}`);
      setText(name, info.name);
      setStatus(status, info.status);
      setText(facts, [id, modelText(info), ...identity, `${info.bus}, address ${info.address}`].join(" · "));
      setText(health, healthText(info));
      setText(outage, outageText(info));
      trace.href = link(`trace/${info.bus}`, { device: id });
      saveLog.hidden = !info.has_log;
      actions.hidden = false;
    },
  };
}

/** @param {DeviceInfo} device */
function healthText({ status, achieved_interval_ms: interval, last_error: error, counters }) {
  const parts = [
    status === "online" && interval !== null && `Polled every ${(interval / 1000).toFixed(1)} s`,
    counted(counters.requests, "request"),
    `errors: ${faultsText(counters)}`,
    status !== "offline" && error && `last at ${dateAndTime(error.time)}: ${error.message}`,
  ];
  return parts.filter(Boolean).join(" · ");
}
