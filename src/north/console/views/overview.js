// Every device and every bus on one page.

/** @import { Alarm, GatewayInfo, Tag } from "../api/types.js" */
/** @import { Device } from "../plant.js" */
/** @import { View } from "./view.js" */

import { h, problemLine, setText } from "../lib/dom.js";
import { counted, duration } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { link } from "../lib/route.js";
import { alarmList } from "../parts/alarms.js";
import { badge, isFaulty, setBadge, setStatus } from "../parts/badge.js";
import { busTable } from "../parts/buses.js";
import { modelText, outageText } from "../parts/health.js";
import { reading } from "../parts/reading.js";
import { setTitle } from "./view.js";

const MAX_VALUES = 12;
const MAX_ALARMS = 3;

/** @typedef {Device & { alarms: Alarm[] }} Summary */

/** @type {View} */
export function overview({ plant, signal }) {
  setTitle("Overview", plant);
  plant.watch({ primary: "true" });
  const cards = h("div", { class: "cards" });
  const [summary, about] = [h("span", { class: "note current" }), h("span", { class: "note" })];
  const [none, broker] = [h("p", { class: "empty" }), badge("current")];
  const showCards = keyedList(cards, (/** @type {Summary} */ device) => device.info.id, card);

  plant.onChange(signal, () => {
    const alarms = Map.groupBy(plant.alarms, (alarm) => alarm.device);
    const devices = [...plant.devices.values()];
    showCards(devices.map((device) => ({ ...device, alarms: alarms.get(device.info.id) ?? [] })));
    const online = devices.filter(({ info }) => info.status === "online").length;
    setText(summary, plant.loaded ? `${online} of ${devices.length} online` : "");
    setText(none, plant.loaded && devices.length === 0 ? "The configuration has no devices yet." : "");
    setText(about, aboutText(plant.gateway));
    const { mqtt } = plant.gateway;
    const state = mqtt?.backfilling ? "MQTT catching up" : "MQTT connected";
    setBadge(
      broker,
      mqtt ? (mqtt.connected ? state : "MQTT not connected") : "",
      mqtt?.connected ? "normal" : "warning",
    );
  });

  return [
    h("div", { class: "heading" }, h("h1", {}, "Devices"), summary),
    cards,
    none,
    h("h2", { class: "section" }, "Buses"),
    busTable(plant, signal),
    h("p", { class: "heading" }, about, broker, h("a", { class: "note", href: "openapi.yaml" }, "API description")),
  ];
}

/** @param {GatewayInfo} gateway */
function aboutText({ version, uptime_seconds, storage }) {
  const megabytes = (storage.size_bytes / 1e6).toFixed(1);
  return `tagwire ${version} · up ${duration(uptime_seconds * 1000)} · ${megabytes} MB stored`;
}

/** @param {Summary} device */
function card({ info: { id } }) {
  const name = h("a", { href: link(`device/${id}`) });
  const [status, model, outage] = [badge("current"), h("p", { class: "note" }), problemLine()];
  const [values, more] = [h("dl", { class: "values" }), h("a", { class: "note more", href: link(`device/${id}`) })];
  const alarmsPart = alarmList(MAX_ALARMS);
  const showValues = keyedList(values, (/** @type {Tag} */ tag) => tag.tag, primaryValue);
  const head = h("header", {}, h("h2", {}, name), status, model);
  const element = h("section", { class: "card panel" }, head, outage, alarmsPart.element, values, more);
  return {
    element,
    /** @param {Summary} device */
    show({ info, tags, alarms }) {
      setText(name, info.name);
      setText(model, `${modelText(info)} · ${info.bus}, address ${info.address}`);
      setStatus(status, info.status);
      setText(outage, outageText(info));
      alarmsPart.show(alarms);
      const inUse = [...tags.values()].filter(({ quality }) => quality !== "absent" && quality !== "disabled");
      // A faulty tag is shown even if the card already has its maximum number of values.
      const shown = inUse.filter((tag, n) => n < MAX_VALUES || (info.status === "online" && isFaulty(tag.quality)));
      showValues(shown);
      setText(more, `All ${counted(info.tag_count, "tag")}`);
      element.classList.toggle("abnormal", info.status === "offline" || alarms.length > 0);
    },
  };
}

function primaryValue() {
  const [name, value] = [h("dt"), reading()];
  return {
    element: h("div", {}, name, h("dd", {}, value.element)),
    /** @param {Tag} tag */
    show(tag) {
      setText(name, tag.label ?? tag.tag);
      name.title = tag.description;
      value.show(tag);
    },
  };
}
