// The table of buses, with their load and errors.

/** @import { BusInfo } from "../api/types.js" */
/** @import { Plant } from "../plant.js" */

import { messageOf, request, statusOf } from "../api/client.js";
import { h, problemLine, setText, table } from "../lib/dom.js";
import { dateAndTime } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { link } from "../lib/route.js";
import { repeat } from "../lib/tasks.js";
import { badge, setBadge, setStatus } from "./badge.js";
import { faultsText } from "./health.js";

/** A bus's last error is coloured for this many milliseconds. */
const RECENT = 60_000;

/**
 * @param {Plant} plant
 * @param {AbortSignal} signal
 */
export function busTable(plant, signal) {
  const body = h("tbody");
  const problem = problemLine();
  const show = keyedList(
    body,
    (/** @type {BusInfo} */ bus) => bus.id,
    (bus) => busRow(bus.id, plant),
  );
  repeat(2000, signal, async () => {
    try {
      show(await request("buses", { signal }));
      setText(problem, "");
    } catch (error) {
      setText(problem, statusOf(error) === null ? "" : messageOf(error));
    }
  });
  return h("div", { class: "panel" }, problem, table("buses", ["Bus", "Status", "Load", "Requests", "Errors"], body));
}

/**
 * @param {string} id
 * @param {Plant} plant
 */
function busRow(id, plant) {
  const [where, lastError] = [h("div", { class: "note" }), h("div", { class: "note" })];
  const [status, overloaded] = [badge("current"), badge("current")];
  const [load, requests, errors] = [h("span", { class: "current" }), h("span"), h("span")];
  const bar = h("span");
  const element = h(
    "tr",
    {},
    h("th", { scope: "row" }, h("a", { href: link(`trace/${id}`), title: "Trace this bus" }, id), where),
    h("td", { class: "status" }, status),
    h("td", { class: "load" }, h("span", { class: "gauge" }, bar), load, " ", overloaded),
    h("td", { class: "requests" }, requests),
    h("td", { class: "errors" }, errors, lastError),
  );
  return {
    element,
    /** @param {BusInfo} bus */
    show(bus) {
      const percent = Math.round(bus.load * 100);
      const error = bus.last_error;
      setText(where, bus.baud ? `${bus.endpoint} · ${bus.baud} ${bus.format}` : bus.endpoint);
      setStatus(status, bus.status);
      bar.style.width = `${percent}%`;
      setText(load, `${percent} %`);
      setBadge(overloaded, bus.overloaded ? "overloaded" : "", "warning");
      setText(requests, bus.counters.requests.toLocaleString("en"));
      setText(errors, faultsText(bus.counters));
      setText(lastError, error ? `${dateAndTime(error.time)}: ${error.message}` : "");
      lastError.classList.toggle("recent", error !== null && plant.now() - Date.parse(error.time) < RECENT);
    },
  };
}
