// One device: its health, and its tags in groups.

/** @import { Tag } from "../api/types.js" */
/** @import { Plant } from "../plant.js" */
/** @import { View } from "./view.js" */

import { h, select, setText } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { keyedList } from "../lib/keyed.js";
import { remember } from "../lib/route.js";
import { repeat, sleep } from "../lib/tasks.js";
import { alarmList } from "../parts/alarms.js";
import { badge, isFaulty, setBadge } from "../parts/badge.js";
import { deviceHeading } from "../parts/device-heading.js";
import { groupTags, matcher } from "../parts/groups.js";
import { tagTable } from "../parts/tag-table.js";
import { setTitle } from "./view.js";

/** Rows are built only for open groups, and groups start open only up to this many rows. */
const OPEN_ROWS = 100;
const MAX_ALARMS = 10;

/** @param {Tag} tag */
const isAlarming = (tag) => tag.alarm === true && tag.value === true;

/** @type {[name: string, text: string, keeps: (tag: Tag) => boolean][]} */
const FILTERS = [
  ["", "All tags", () => true],
  ["abnormal", "Abnormal", (tag) => isFaulty(tag.quality) || isAlarming(tag)],
  ["writable", "Writable", (tag) => tag.writable],
  ["live", "Live values", (tag) => tag.kind === "live"],
  ["setting", "Settings", (tag) => tag.kind === "setting"],
  ["command", "Commands", (tag) => tag.kind === "command"],
];

/** @typedef {{ title: string, tags: Tag[], startsOpen: boolean }} Group */

/** @type {View} */
export function device({ plant, route: { id, query }, signal }) {
  plant.watch({ device: id });
  let show = query.get("show") ?? "";
  const search = h("input", { type: "search", placeholder: "Search tags", "aria-label": "Search tags" });
  search.value = query.get("search") ?? "";
  const [count, none] = [h("span", { class: "note", role: "status" }), h("p", { class: "empty" })];
  const [head, alarms, groups] = [deviceHeading(id, signal), alarmList(MAX_ALARMS), h("div", { class: "groups" })];
  // A new search makes new groups, so that what it finds starts open.
  const showGroups = keyedList(
    groups,
    (/** @type {Group} */ { title }) => `${title}\n${show}\n${search.value}`,
    (group) => groupPart(group, plant, signal),
  );
  const arrange = arranger();

  const paint = () => {
    const known = plant.devices.get(id);
    setTitle(known?.info.name ?? id, plant);
    if (known) head.show(known.info);
    alarms.show(plant.alarms.filter((alarm) => alarm.device === id));
    const tags = known?.tags ?? new Map();
    const [keeps, matches] = [FILTERS.find(([name]) => name === show)?.[2], matcher(search.value)];
    const isFiltered = search.value.trim() !== "" || show !== "";
    const found = arrange(tags, isFiltered ? (tag) => keeps?.(tag) !== false && matches(tag) : null);
    showGroups(found);
    const total = counted(tags.size, "tag");
    setText(count, isFiltered ? `${found.reduce((sum, group) => sum + group.tags.length, 0)} of ${total}` : total);
    const nothing = known ? "No tag matches." : "The gateway has no such device.";
    setText(none, plant.loaded && found.length === 0 ? nothing : "");
  };
  const applyFilter = () => {
    remember({ search: search.value, show });
    paint();
  };
  search.addEventListener("input", applyFilter);
  plant.onChange(signal, paint);
  repeat(2000, signal, async () => {
    await plant.refresh(id, signal);
    // A large device is asked less often.
    await sleep(plant.devices.get(id)?.tags.size ?? 0, signal);
  });

  const filter = select(
    "Show",
    FILTERS.map(([name, text]) => [name, text]),
    show,
    (name) => {
      show = name;
      applyFilter();
    },
  );
  return [head.element, alarms.element, h("div", { class: "row tools" }, search, filter, count), groups, none];
}

/** Puts tags into their groups, which are worked out only once for each snapshot. */
function arranger() {
  /** @type {WeakMap<Map<string, Tag>, [string, Tag[]][]>} */
  const layouts = new WeakMap();
  /**
   * @param {Map<string, Tag>} tags
   * @param {((tag: Tag) => boolean) | null} keeps
   * @returns {Group[]}
   */
  return (tags, keeps) => {
    const layout = layouts.get(tags) ?? groupTags([...tags.values()]);
    layouts.set(tags, layout);
    const primary = keeps ? [] : [...tags.values()].filter((tag) => tag.primary && tag.quality !== "absent");
    const groups = layout.map(([title, members]) => {
      const current = members.flatMap(({ tag }) => tags.get(tag) ?? []);
      return { title, tags: keeps ? current.filter(keeps) : current };
    });
    let rows = 0;
    return [{ title: "Primary", tags: primary }, ...groups]
      .filter((group) => group.tags.length > 0)
      .map((group) => {
        const isFirst = rows === 0;
        rows += group.tags.length;
        return { ...group, startsOpen: isFirst || (rows <= OPEN_ROWS && primary.length === 0) };
      });
  };
}

/**
 * @param {Group} group
 * @param {Plant} plant
 * @param {AbortSignal} signal
 */
function groupPart(group, plant, signal) {
  const [size, alarms, faults] = [h("span", { class: "note" }), badge("current"), badge("current")];
  const rows = tagTable(plant, signal);
  const summary = h("summary", {}, h("h2", {}, group.title), size, alarms, faults);
  const element = h("details", { open: group.startsOpen }, summary, rows.element);
  let { tags } = group;
  const showRows = () => rows.show(element.open ? tags : []);
  element.addEventListener("toggle", showRows);
  return {
    element,
    /** @param {Group} next */
    show(next) {
      tags = next.tags;
      const [alarming, faulty] = [tags.filter(isAlarming).length, tags.filter((tag) => isFaulty(tag.quality)).length];
      setText(size, String(tags.length));
      setBadge(alarms, alarming > 0 ? counted(alarming, "alarm") : "", "alarm");
      setBadge(faults, faulty > 0 ? `${faulty} not good` : "", "warning");
      showRows();
    },
  };
}
