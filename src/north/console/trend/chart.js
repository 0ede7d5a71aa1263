// One chart of a trend: the tags that share a unit, with their legend.

/** @import { Tag } from "../api/types.js" */
/** @import { Bounds } from "./history.js" */
/** @import { Point } from "./series.js" */

import { button, h, setText } from "../lib/dom.js";
import { dateAndTime, suffix, timeOfDay, valueText } from "../lib/format.js";
import { childOf } from "../lib/tasks.js";
import { badge, isFaulty, setBadge } from "../parts/badge.js";
import { colour } from "../parts/theme.js";
import { columns, pointAt } from "./series.js";

/**
 * @typedef {object} Actions
 * @property {(bounds: Bounds) => void} zoom
 * @property {(tag: Tag) => void} remove
 */

const COLOURS = 4;
/** `columns` gives each tag a value, a minimum and a maximum. */
const COLUMNS = 3;
const FONT = "12px system-ui, sans-serif";
const DAY = 86_400_000;

/**
 * Tags with the same key can share an axis.
 * @param {Tag} tag
 */
export function chartKey(tag) {
  return tag.type === "number" && tag.unit ? tag.unit : `${tag.device}/${tag.tag}`;
}

/**
 * @param {[Tag, ...Tag[]]} tags
 * @param {boolean} isAlone whether this is the only chart, which may then be tall
 * @param {Actions} actions
 * @param {AbortSignal} signal
 */
export function chart(tags, isAlone, actions, signal) {
  const [first] = tags;
  const states = first.type === "boolean" ? ["false", "true"] : first.choices;
  const height = states ? Math.min(70 + 24 * states.length, 260) : isAlone ? 420 : 240;
  const legend = tags.map((tag, index) => legendEntry(tag, index, actions));
  const moment = h("span", { class: "note push" });
  const holder = h("div", { role: "img", "aria-label": `Trend of ${tags.map(({ tag }) => tag).join(", ")}` });
  const element = h(
    "figure",
    { class: "chart panel" },
    h("figcaption", { class: "row" }, ...legend.map((entry) => entry.element), moment),
    holder,
  );

  /** @type {Point[][]} */
  let points = [];
  let bounds = { from: 0, to: 1 };
  let isPresent = false;

  /** @param {uPlot} plot */
  const showLegend = (plot) => {
    const left = plot.cursor.left ?? -1;
    const time = left >= 0 ? plot.posToVal(left, "x") : bounds.to;
    element.classList.toggle("at-present", isPresent && left < 0);
    setText(moment, points.length > 0 ? `at ${dateAndTime(time)}` : "");
    for (const [index, entry] of legend.entries()) entry.show(pointAt(points[index] ?? [], time));
  };
  /** @param {uPlot} plot */
  const zoomToSelection = (plot) => {
    const { left, width } = plot.select;
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    if (width > 4) actions.zoom({ from: plot.posToVal(left, "x"), to: plot.posToVal(left + width, "x") });
  };

  const plot = new uPlot(
    {
      width: 300,
      height,
      ms: 1,
      padding: [10, 24, 0, 0],
      legend: { show: false },
      cursor: {
        y: false,
        points: { show: false },
        drag: { setScale: false },
        sync: { key: "trend", filters: { pub: (type) => type === "mousemove" || type === "mouseleave" } },
      },
      scales: {
        x: { range: () => [bounds.from, bounds.to] },
        y: { range: states ? [-0.3, states.length - 0.7] : paddedRange },
      },
      axes: [{ ...axisStyle(), size: 30, space: 90, values: timeLabels }, valueAxis(first, states)],
      series: [{}, ...tags.flatMap((_, index) => pens(index))],
      bands: tags.map((_, index) => ({
        series: [COLUMNS * index + 3, COLUMNS * index + 2],
        fill: () => `${penColour(index)}38`,
      })),
      hooks: {
        setCursor: [showLegend],
        setSelect: [zoomToSelection],
        drawAxes: [(plot) => shadeFaults(plot, points, bounds)],
      },
    },
    columns(
      tags.map(() => []),
      1,
    ),
    holder,
  );

  const life = childOf(signal);
  const observer = new ResizeObserver(() => plot.setSize({ width: holder.clientWidth, height }));
  observer.observe(holder);
  addEventListener("themechange", () => plot.redraw(false, true), { signal: life.signal });
  life.signal.addEventListener("abort", () => {
    observer.disconnect();
    plot.destroy();
  });

  return {
    element,
    tags,
    /**
     * @param {Point[][]} nextPoints for each tag
     * @param {Bounds} nextBounds
     * @param {boolean} endsNow
     */
    show(nextPoints, nextBounds, endsNow) {
      points = nextPoints;
      bounds = nextBounds;
      isPresent = endsNow;
      plot.batch(() => plot.setData(columns(points, bounds.to)));
      showLegend(plot);
    },
  };
}

/** @param {number} index */
function penColour(index) {
  return colour(`pen-${index % COLOURS}`);
}

/**
 * A tag's curve, and the two invisible edges of the band from its minimum to its maximum.
 * @param {number} index
 * @returns {uPlot.Series[]}
 */
function pens(index) {
  const common = { paths: uPlot.paths.stepped?.({ align: 1 }), points: { show: false } };
  const edge = { ...common, stroke: "transparent" };
  return [
    { ...common, stroke: () => penColour(index), width: 1.5, dash: index < COLOURS ? [] : [6, 4] },
    edge,
    { ...edge },
  ];
}

/** @returns {uPlot.Axis} */
function axisStyle() {
  return {
    font: FONT,
    stroke: () => colour("muted"),
    grid: { stroke: () => colour("rule"), width: 1 },
    ticks: { show: false },
  };
}

/**
 * @param {Tag} tag
 * @param {string[] | undefined} states
 * @returns {uPlot.Axis}
 */
function valueAxis(tag, states) {
  const axis = { ...axisStyle(), size: 84 };
  const short = (/** @type {string} */ text) => (text.length > 11 ? `${text.slice(0, 10)}…` : text);
  if (states)
    return {
      ...axis,
      space: 18,
      incrs: [1, 2, 5, 10],
      values: (_, ticks) => ticks.map((tick) => short(states[tick] ?? "")),
    };
  const number = (/** @type {number} */ tick) => (Math.abs(tick) >= 1e9 ? tick.toExponential(3) : String(tick));
  return { ...axis, values: (_, ticks) => ticks.map((tick) => `${number(tick)} ${tag.unit ?? ""}`.trim()) };
}

/** @type {uPlot.Range.Function} */
function paddedRange(_plot, min, max) {
  if (min === null) return [0, 1];
  const margin = (max - min) * 0.1 || Math.abs(max) * 0.05 || 1;
  return [min - margin, max + margin];
}

/** @type {uPlot.Axis.DynamicValues} */
function timeLabels(_plot, ticks, _axis, _space, step) {
  return ticks.map((tick) => {
    const [day, time] = [dateAndTime(tick).slice(0, 10), timeOfDay(tick)];
    if (step >= DAY || time === "00:00:00") return day;
    if (step < 1000) return `${time}.${String(tick % 1000).padStart(3, "0")[0]}`;
    return step < 60_000 ? time : time.slice(0, 5);
  });
}

/**
 * Tints the times in which a tag was faulty, so that even a short gap is seen.
 * @param {uPlot} plot
 * @param {Point[][]} tags
 * @param {Bounds} bounds
 */
function shadeFaults(plot, tags, { from, to }) {
  const { ctx, bbox } = plot;
  const x = (/** @type {number} */ time) => Math.round(plot.valToPos(Math.min(Math.max(time, from), to), "x", true));
  const spans = new Path2D();
  for (const points of tags) {
    for (const [index, { time, row }] of points.entries()) {
      if (isFaulty(row.quality))
        spans.rect(x(time), bbox.top, Math.max(1, x(points[index + 1]?.time ?? to) - x(time)), bbox.height);
    }
  }
  ctx.save();
  ctx.fillStyle = `${colour("warning-fill")}30`;
  ctx.fill(spans);
  ctx.restore();
}

/**
 * @param {Tag} tag
 * @param {number} index
 * @param {Actions} actions
 */
function legendEntry(tag, index, actions) {
  const name = `${tag.device}/${tag.tag}`;
  const key = h("span", { class: "key" });
  key.style.borderTop = `3px ${index < COLOURS ? "solid" : "dashed"} var(--pen-${index % COLOURS})`;
  const [value, quality] = [h("strong"), badge()];
  const remove = button("×", () => actions.remove(tag), { "aria-label": `Remove ${name}` });
  return {
    element: h(
      "span",
      { class: "pen" },
      key,
      h("span", { title: tag.description }, tag.label ? `${tag.label} (${name})` : name),
      value,
      quality,
      remove,
    ),
    /** @param {Point | undefined} point */
    show(point) {
      const { value: shown = null, quality: state = "no data", min } = point?.row ?? {};
      // An average has more digits than the instrument measures.
      const rounded = typeof shown === "number" && min !== undefined ? Number(shown.toPrecision(6)) : shown;
      setText(value, rounded === null ? "" : `${valueText(rounded, tag)} ${suffix(rounded, tag)}`.trim());
      setBadge(quality, shown === null ? state : "", point && isFaulty(state) ? "warning" : "normal");
    },
  };
}
