// The bar above every view, and the banner of a lost connection.

/** @import { Plant } from "../plant.js" */

import { button, h, problemLine, setText } from "../lib/dom.js";
import { counted, timeOfDay } from "../lib/format.js";
import { currentRoute, link } from "../lib/route.js";
import { badge, setBadge } from "./badge.js";

const PAGES = Object.entries({
  "": "Overview",
  trends: "Trends",
  events: "Events",
  writes: "Audit trail",
  trace: "Trace",
});

/**
 * @param {Plant} plant
 * @param {HTMLElement} themeControl
 * @param {() => void} signOut
 * @param {AbortSignal} signal
 */
export function header(plant, themeControl, signOut, signal) {
  const { id, caller } = plant.gateway;
  const alarms = badge("current");
  const state = badge("link");
  const banner = h("p", { class: "banner", role: "alert" });
  const problems = problemLine();

  plant.onChange(signal, () => {
    document.body.dataset.link = plant.link;
    setBadge(alarms, plant.alarms.length > 0 ? counted(plant.alarms.length, "alarm") : "", "alarm");
    setBadge(state, { live: "● Live", connecting: "○ Connecting", lost: "" }[plant.link], "normal");
    setText(banner, plant.link === "lost" ? lossText(plant) : "");
    setText(problems, plant.link === "lost" ? "" : plant.gateway.problems.join(" "));
  });

  const who = `${caller.name}${plant.mayWrite ? "" : ", read only"}`;
  const bar = h(
    "div",
    { class: "bar" },
    h("div", { class: "brand" }, h("img", { src: "console/icon.svg", alt: "", width: 22 }), h("span", {}, id), alarms),
    navigation(signal),
    h(
      "div",
      { class: "row push" },
      state,
      themeControl,
      caller.name !== null && h("span", { class: "note wide" }, who),
      caller.name !== null && button("Sign out", signOut),
    ),
  );
  return h("header", { class: "top" }, bar, banner, problems);
}

/** @param {Plant} plant */
function lossText({ liveUntil, lossReason }) {
  const since = timeOfDay(liveUntil);
  return `No connection to the gateway since ${since}. Nothing on this page is current. ${lossReason} Trying again.`;
}

/** @param {AbortSignal} signal */
function navigation(signal) {
  const links = PAGES.map(([view, name]) => h("a", { href: link(view) }, name));
  const mark = () => {
    const here = link(currentRoute().view);
    for (const each of links) each.ariaCurrent = each.getAttribute("href") === here ? "page" : null;
  };
  addEventListener("hashchange", mark, { signal });
  mark();
  return h("nav", { "aria-label": "Views" }, ...links);
}
