// The history of several tags over one period.

/** @import { Tag } from "../api/types.js" */
/** @import { Actions } from "../trend/chart.js" */
/** @import { Period } from "../trend/period.js" */
/** @import { Point } from "../trend/series.js" */
/** @import { View } from "./view.js" */

import { messageOf, request, statusOf } from "../api/client.js";
import { button, fill, h, problemLine, setText } from "../lib/dom.js";
import { dateAndTime } from "../lib/format.js";
import { remember } from "../lib/route.js";
import { newestOnly, repeat } from "../lib/tasks.js";
import { chart, chartKey } from "../trend/chart.js";
import { exportCsv, isAveraged, loadPoints } from "../trend/history.js";
import { bounds, DEFAULT_SPAN, period, SPANS, shifted, zoomed } from "../trend/period.js";
import { canTrend, tagPicker } from "../trend/picker.js";
import { NO_TAGS, setTitle } from "./view.js";

const MAX_TAGS = 8;

/** @param {Tag} tag */
const nameOf = (tag) => `${tag.device}/${tag.tag}`;

/** @type {View} */
export function trends({ plant, route: { query }, signal }) {
  setTitle("Trends", plant);
  plant.watch(NO_TAGS);
  let names = [...new Set(query.getAll("tag"))].filter((name) => /^[\w-]+\/\w[\w.]*$/.test(name)).slice(0, MAX_TAGS);
  let shown = period(Number(query.get("span")), Number(query.get("end")), plant.now());
  /** @type {ReturnType<typeof chart>[]} */
  let charts = [];
  let chartLayout = "";
  let dueAt = 0;
  const [chartArea, caption] = [h("div", { class: "stack" }), h("p", { class: "note" })];
  const [problem, remark] = [problemLine(), problemLine()];
  const [nextLoad, nextCharts] = [newestOnly(signal), newestOnly(signal)];

  /** @param {Period} next */
  const go = (next) => {
    shown = next;
    remember({ tag: names, span: shown.span === DEFAULT_SPAN ? null : shown.span, end: shown.end });
    setText(remark, "");
    load();
  };
  const choose = (/** @type {string[]} */ next) => {
    if (next.length > MAX_TAGS) return setText(remark, `A trend holds up to ${MAX_TAGS} tags. Remove one first.`);
    names = next;
    picker.show();
    go(shown);
  };
  /** @type {Actions} */
  const actions = {
    zoom: ({ from, to }) => go(period(to - from, to, plant.now())),
    remove: (tag) => choose(names.filter((name) => name !== nameOf(tag))),
  };

  /** @param {Tag[]} tags */
  const layOut = (tags) => {
    const layout = JSON.stringify(tags.map((tag) => [nameOf(tag), tag.unit, tag.label]));
    if (layout === chartLayout) return;
    chartLayout = layout;
    const groups = /** @type {[Tag, ...Tag[]][]} */ ([...Map.groupBy(tags, chartKey).values()]);
    const signal = nextCharts();
    charts = groups.map((group) => chart(group, groups.length === 1, actions, signal));
    fill(chartArea, ...charts.map(({ element }) => element));
  };

  const load = async () => {
    const signal = nextLoad();
    const [range, follows] = [bounds(shown, plant.now()), shown.end === null];
    dueAt = Number.POSITIVE_INFINITY;
    controls.show(shown, names.length > 0);
    try {
      const tags = (await Promise.all(names.map((name) => describe(name, remark, signal)))).flat();
      /** @type {Map<string, Point[]>} */
      const byName = new Map();
      // One at a time: the browser's few connections must not all be taken when the heartbeat needs one.
      for (const tag of tags) byName.set(nameOf(tag), await loadPoints(tag, range, signal));
      layOut(tags);
      for (const each of charts)
        each.show(
          each.tags.map((tag) => byName.get(nameOf(tag)) ?? []),
          range,
          follows,
        );
      const detail = isAveraged(range) ? "averages, with a band from minimum to maximum" : "every change";
      const text = `${dateAndTime(range.from)} to ${dateAndTime(range.to)}: ${detail}. Drag across a chart to zoom.`;
      setText(caption, tags.length > 0 ? text : "");
      setText(problem, "");
      if (follows) dueAt = performance.now() + Math.min(Math.max(shown.span / 500, 1000), 60_000);
    } catch (error) {
      if (signal.aborted) return;
      setText(problem, `The trend is not up to date. ${messageOf(error)}`);
      dueAt = performance.now() + 3000;
    }
  };

  const save = async () => {
    try {
      const drawn = charts.flatMap(({ tags }) => tags.map(nameOf));
      setText(remark, await exportCsv(drawn, bounds(shown, plant.now()), signal));
    } catch (error) {
      setText(remark, messageOf(error));
    }
  };
  const controls = periodControls((change) => go(change(shown, plant.now())), save);
  const picker = tagPicker(
    plant,
    {
      device: names.at(-1)?.split("/")[0] ?? "",
      isChosen: (tag) => names.includes(nameOf(tag)),
      onPick: (tag) => choose([...names, nameOf(tag)]),
    },
    signal,
  );
  repeat(250, signal, () => {
    if (performance.now() >= dueAt) load();
  });
  return [
    h("div", { class: "row spread" }, h("h1", {}, "Trends"), controls.element),
    problem,
    chartArea,
    caption,
    remark,
    picker.element,
  ];
}

/**
 * The tag as it is now, since its unit may change; or nothing, with a remark, if it cannot be drawn.
 * @param {string} name
 * @param {HTMLElement} remark
 * @param {AbortSignal} signal
 * @returns {Promise<Tag[]>}
 */
async function describe(name, remark, signal) {
  try {
    /** @type {Tag} */
    const tag = await request(`tags/${name}`, { signal });
    if (canTrend(tag)) return [tag];
    setText(remark, `${name} has no values that can be drawn.`);
  } catch (error) {
    if (statusOf(error) !== 404) throw error;
    setText(remark, messageOf(error));
  }
  return [];
}

/**
 * @param {(change: (before: Period, now: number) => Period) => void} move
 * @param {() => void} save
 */
function periodControls(move, save) {
  const spans = [...SPANS].map(([label, span]) => ({
    span,
    element: button(label, () => move(() => ({ span, end: null }))),
  }));
  /** @type {(symbol: string, name: string, change: (before: Period, now: number) => Period) => HTMLButtonElement} */
  const step = (symbol, name, change) => button(symbol, () => move(change), { "aria-label": name, title: name });
  const steps = [
    step("←", "Earlier", (before, now) => shifted(before, -0.5, now)),
    step("−", "Zoom out", (before, now) => zoomed(before, 2, now)),
    step("+", "Zoom in", (before, now) => zoomed(before, 0.5, now)),
    step("→", "Later", (before, now) => shifted(before, 0.5, now)),
  ];
  const present = button("Now", () => move(({ span }) => ({ span, end: null })));
  const csv = button("Export CSV", save);
  return {
    element: h(
      "div",
      { class: "row" },
      h("div", { class: "joined", role: "group", "aria-label": "Period" }, ...spans.map(({ element }) => element)),
      h("div", { class: "joined" }, ...steps, present),
      csv,
    ),
    /**
     * @param {Period} shown
     * @param {boolean} hasTags
     */
    show(shown, hasTags) {
      for (const { span, element } of spans) element.ariaPressed = String(span === shown.span && shown.end === null);
      present.ariaPressed = String(shown.end === null);
      csv.disabled = !hasTags;
    },
  };
}
