// What the console knows of the plant, and whether that knowledge is current.

/** @import { Alarm, DeviceInfo, GatewayInfo, Message, Tag, TagChange } from "./api/types.js" */
/** @import { Query } from "./lib/route.js" */

import { messageOf, request, statusOf } from "./api/client.js";
import { follow } from "./api/stream.js";
import { newestOnly, repeat } from "./lib/tasks.js";

/** @typedef {{ info: DeviceInfo, tags: Map<string, Tag> }} Device */

const HEARTBEAT_PAUSE = 2000;
const HEARTBEAT_TIMEOUT = 4000;
/** Changes that come closer together than this are shown together. */
const PAINT_DELAY = 100;

/**
 * Dispatches `change` when there is something new to show and once a second, `event` and `write` when the gateway has
 * recorded one, and `unauthorized` when it no longer accepts the token.
 */
export class Plant extends EventTarget {
  /** @type {Map<string, Device>} */
  devices = new Map();
  /** @type {Alarm[]} */
  alarms = [];
  /** Values may be shown as current only while this is `live`. @type {"connecting" | "live" | "lost"} */
  link = "connecting";
  /** Why the link is lost. */
  lossReason = "";
  /** When the link was last known to be live, by the gateway's clock. */
  liveUntil = 0;
  /** Whether `devices` holds what the present view asked for. */
  loaded = false;

  /** @type {Query} */
  #filter = {};
  /** Tags that the stream has changed since `refresh` last asked. @type {WeakSet<Tag>} */
  #changedByStream = new WeakSet();
  #clockOffset = 0;
  #paintTimer = 0;
  #tickedAt = Date.now();
  #signal;
  #nextStream;
  #nextAlarms;

  /**
   * @param {GatewayInfo} gateway
   * @param {AbortSignal} signal ends the session
   */
  constructor(gateway, signal) {
    super();
    this.gateway = gateway;
    this.#setClock(gateway);
    this.liveUntil = this.now();
    this.#signal = signal;
    this.#nextStream = newestOnly(signal);
    this.#nextAlarms = newestOnly(signal);
    document.addEventListener("visibilitychange", () => this.#connect(), { signal });
    repeat(HEARTBEAT_PAUSE, signal, () => this.#heartbeat());
    repeat(1000, signal, () => this.#tick());
  }

  /** The gateway's time in milliseconds, whatever the browser's clock says. */
  now() {
    return Math.round(performance.now() + this.#clockOffset);
  }

  get mayWrite() {
    return this.gateway.caller.role === "write";
  }

  /**
   * @param {string} device
   * @param {string} name
   */
  tag(device, name) {
    return this.devices.get(device)?.tags.get(name);
  }

  /**
   * Calls `paint` now and after each change.
   * @param {AbortSignal} signal
   * @param {() => void} paint
   */
  onChange(signal, paint) {
    this.addEventListener("change", paint, { signal });
    paint();
  }

  /**
   * Follows only what a view shows, so that a large plant costs no more than a small one.
   * @param {Query} filter the stream's parameters
   */
  watch(filter) {
    this.#filter = filter;
    this.devices.clear();
    this.loaded = false;
    this.#connect();
  }

  /**
   * Asks for a device's tags and counters. The stream reports only changes, so a steady tag's age would keep rising.
   * @param {string} id
   * @param {AbortSignal} signal
   */
  async refresh(id, signal) {
    const device = this.devices.get(id);
    if (!device || this.link !== "live") return;
    this.#changedByStream = new WeakSet();
    try {
      /** @type {[DeviceInfo, Tag[]]} */
      const [info, tags] = await Promise.all([request(`devices/${id}`, { signal }), request(`tags/${id}`, { signal })]);
      if (info.status === device.info.status) device.info = info;
      for (const tag of tags) {
        const known = device.tags.get(tag.tag);
        if (known && !this.#changedByStream.has(known)) device.tags.set(tag.tag, tag);
      }
      this.#changed();
    } catch {
      // Nothing to do: the ages keep rising, and the heartbeat detects a lost connection.
    }
  }

  #connect() {
    const signal = this.#nextStream();
    if (this.link === "live") this.link = "connecting";
    this.#paint();
    // A browser allows six connections to one host, which hidden tabs would use up.
    if (document.hidden) return;
    follow("stream", this.#filter, signal, {
      onMessage: (message) => this.#onMessage(message),
      // A 404 means that the gateway answers, but does not have the view's device.
      onLoss: (error) =>
        error.status === 404 ? this.#onMessage({ name: "ready", data: { devices: [] } }) : this.#onLoss(error),
    });
  }

  #tick() {
    // A computer that wakes from sleep has missed messages, although no timeout has occurred.
    if (Date.now() - this.#tickedAt > HEARTBEAT_TIMEOUT && this.link === "live") this.#connect();
    this.#tickedAt = Date.now();
    this.#changed();
  }

  /** Detects a frozen gateway sooner than the stream's timeout does. */
  async #heartbeat() {
    try {
      this.gateway = await request("gateway", { signal: this.#signal, timeout: HEARTBEAT_TIMEOUT });
      this.#setClock(this.gateway);
      if (this.link === "live") await this.#loadAlarms();
    } catch (error) {
      if (this.#signal.aborted) return;
      const wasLost = this.link === "lost";
      this.#onLoss(error);
      // Open the stream again: the link counts as live only after new snapshots.
      if (!wasLost) this.#connect();
    }
  }

  async #loadAlarms() {
    const signal = this.#nextAlarms();
    try {
      this.alarms = await request("alarms", { signal, timeout: HEARTBEAT_TIMEOUT });
      this.#changed();
    } catch (error) {
      if (!signal.aborted) throw error;
    }
  }

  /** @param {GatewayInfo} gateway */
  #setClock(gateway) {
    this.#clockOffset = Date.parse(gateway.time) - performance.now();
    if (this.link === "live") this.liveUntil = this.now();
  }

  /** @param {unknown} error */
  #onLoss(error) {
    if (statusOf(error) === 401) this.dispatchEvent(new Event("unauthorized"));
    this.link = "lost";
    this.lossReason = statusOf(error) === null ? "" : messageOf(error);
    this.#paint();
  }

  /** @param {Message} message */
  #onMessage({ name, data }) {
    if (name === "snapshot") {
      this.devices.set(data.device.id, { info: data.device, tags: new Map(data.tags.map((tag) => [tag.tag, tag])) });
    } else if (name === "ready") {
      const present = new Set(data.devices);
      this.devices = new Map([...this.devices].filter(([id]) => present.has(id)));
      this.link = "live";
      this.liveUntil = this.now();
      this.loaded = true;
      // If this fails, so will the next heartbeat.
      this.#loadAlarms().catch(() => {});
      this.#paint();
    } else if (name === "tags") {
      for (const change of data) this.#apply(change);
    } else if (name === "device") {
      const device = this.devices.get(data.id);
      if (device) device.info = data;
    } else if (name === "lagged") {
      this.link = "connecting";
    } else {
      this.dispatchEvent(new Event(name));
    }
    this.#changed();
  }

  /** @param {TagChange} change */
  #apply({ device, tag: name, value, quality, time }) {
    const tag = this.tag(device, name);
    if (!tag) return;
    if (value !== null) tag.last_good = undefined;
    else if (tag.value !== null && tag.time) tag.last_good = { value: tag.value, time: tag.time };
    // `time` is when the tag last had an answer, so a change without a value leaves it as it is.
    if (value !== null) tag.time = time;
    tag.value = value;
    tag.quality = quality;
    this.#changedByStream.add(tag);
  }

  #changed() {
    this.#paintTimer ||= setTimeout(() => this.#paint(), PAINT_DELAY);
  }

  #paint() {
    clearTimeout(this.#paintTimer);
    this.#paintTimer = 0;
    this.dispatchEvent(new Event("change"));
  }
}
