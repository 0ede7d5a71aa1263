// Making a write in three steps: choose the value, confirm it, see the outcome.

/** @import { Tag, Value } from "../api/types.js" */
/** @import { Child } from "../lib/dom.js" */
/** @import { Plant } from "../plant.js" */
/** @import { Progress } from "./submit.js" */

import { messageOf } from "../api/client.js";
import { button, fill, h, problemLine, setText } from "../lib/dom.js";
import { quantity } from "../lib/format.js";
import { childOf, newestOnly } from "../lib/tasks.js";
import { badge, setBadge } from "../parts/badge.js";
import { reading } from "../parts/reading.js";
import { controlFor } from "./control.js";
import { STATES, stateBadge } from "./states.js";
import { cancelWrite, idempotencyKey, submit } from "./submit.js";

/**
 * @param {Plant} plant
 * @param {string} device
 * @param {string} name
 * @param {AbortSignal} signal
 */
export function openWriteDialog(plant, device, name, signal) {
  const tag = plant.tag(device, name);
  if (tag) new WriteDialog(plant, tag, signal).open();
}

class WriteDialog {
  #body = h("div");
  #dialog = h("dialog", { "aria-labelledby": "write-title" });
  #plant;
  #tag;
  #life;
  #nextStep;
  #control;

  /**
   * @param {Plant} plant
   * @param {Tag} tag
   * @param {AbortSignal} signal
   */
  constructor(plant, tag, signal) {
    this.#plant = plant;
    this.#tag = tag;
    this.#life = childOf(signal);
    this.#nextStep = newestOnly(this.#life.signal);
    this.#control = tag.kind === "command" ? null : controlFor(tag);
  }

  open() {
    const { device, tag, label, description, hazardous } = this.#tag;
    const deviceName = this.#plant.devices.get(device)?.info.name ?? device;
    const title = h("h2", { id: "write-title" }, `${deviceName}: ${label ?? tag}`);
    const head = h("div", {}, title, h("p", { class: "note" }, h("code", {}, `${device}/${tag}`), " ", description));
    fill(this.#dialog, h("div", { class: "stack" }, head, this.#body));
    this.#dialog.classList.toggle("hazardous", hazardous === true);
    this.#dialog.addEventListener("close", () => this.#life.abort());
    this.#life.signal.addEventListener("abort", () => this.#dialog.remove());
    // Neither a held key nor a double click may also confirm the next step.
    this.#dialog.addEventListener(
      "keydown",
      (event) => event.repeat && event.key === "Enter" && event.preventDefault(),
    );
    document.body.append(this.#dialog);
    this.#dialog.showModal();
    this.#begin();
  }

  /** @param {string} label */
  #closeButton(label) {
    return button(label, () => this.#dialog.close());
  }

  /**
   * @param {() => void} onSubmit
   * @param {...Child} children
   */
  #showForm(onSubmit, ...children) {
    const form = h("form", { class: "stack" }, ...children);
    form.addEventListener("click", (event) => {
      if (event.detail > 1 && event.target instanceof HTMLButtonElement) event.preventDefault();
    });
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      onSubmit();
    });
    fill(this.#body, form);
  }

  /** The tag as it is now, or undefined if a reload has removed it. */
  #latest() {
    return this.#plant.tag(this.#tag.device, this.#tag.tag);
  }

  /**
   * @param {AbortSignal} signal
   * @param {Value} [next]
   */
  #change(signal, next) {
    const now = reading();
    this.#plant.onChange(signal, () => now.show(this.#latest() ?? { ...this.#tag, value: null, quality: "absent" }));
    const side = (/** @type {string} */ name, /** @type {Child} */ value) =>
      h("div", {}, h("dt", {}, name), h("dd", {}, value));
    const wanted = next !== undefined && side("New", quantity(next, this.#tag));
    return h("dl", { class: "old-and-new" }, side("Now", now.element), wanted);
  }

  #begin() {
    const control = this.#control;
    if (!control) return this.#confirm(true);
    const problem = problemLine();
    const review = () => {
      try {
        this.#confirm(control.read());
      } catch (error) {
        problem.textContent = messageOf(error);
        control.focus();
      }
    };
    const buttons = buttonRow(this.#closeButton("Cancel"), h("button", { class: "main" }, "Review"));
    this.#showForm(review, this.#change(this.#nextStep()), control.element, problem, buttons);
    control.focus();
  }

  /** @param {Value} value */
  #confirm(value) {
    const signal = this.#nextStep();
    const { device, unit, write_mode: mode } = this.#tag;
    const hazardous = isHazardous(this.#tag, value);
    this.#dialog.classList.toggle("hazardous", hazardous);
    const back = this.#control ? button("Back", () => this.#begin()) : this.#closeButton("Cancel");
    const go = h("button", { class: "main" }, this.#control ? "Write" : "Send command");
    const confirmation = h("input", {
      id: "confirmation",
      autocomplete: "off",
      autocapitalize: "none",
      spellcheck: "false",
    });
    const warning = h(
      "div",
      { class: "field" },
      h(
        "p",
        {},
        setBadge(badge(), "Hazardous", "warning"),
        " This can start or force equipment. Make sure that it is safe.",
      ),
      h("label", { for: confirmation.id }, "To continue, type the device's id, ", h("code", {}, device)),
      confirmation,
    );
    const problem = problemLine();
    const updateButton = () => {
      const latest = this.#latest();
      let obstacle = "";
      if (this.#plant.link !== "live") obstacle = "Nothing can be written while there is no connection to the gateway.";
      else if (latest?.unit !== unit)
        obstacle = "This tag has a new unit, or no longer exists. Close this dialog and start again.";
      setText(problem, obstacle);
      go.disabled = obstacle !== "" || (hazardous && confirmation.value.trim() !== device);
    };
    confirmation.addEventListener("input", updateButton);
    this.#plant.onChange(signal, updateButton);
    this.#showForm(
      () => this.#send(value, idempotencyKey()),
      this.#control ? this.#change(signal, value) : h("p", {}, "The command is sent immediately, and only once."),
      mode === "once" && h("p", {}, "It is sent once, never repeated, and not read back."),
      hazardous && warning,
      problem,
      buttonRow(back, go),
    );
    (hazardous ? confirmation : back).focus();
  }

  /**
   * @param {Value} value
   * @param {string} key
   */
  #send(value, key) {
    const signal = this.#nextStep();
    const outcome = h("div", { class: "outcome field", role: "status" }, "Sending…");
    const [extra, problem, close] = [h("span"), problemLine(), this.#closeButton("Close")];
    this.#showForm(() => {}, this.#control && this.#change(signal, value), outcome, problem, buttonRow(extra, close));
    close.focus();

    /** @param {Progress} progress */
    const offer = ({ state, id }) => {
      if (state === "rejected" && this.#control) return button("Back", () => this.#begin());
      if (id === undefined) return state === null && button("Send again", () => this.#send(value, key));
      const onClick = () => cancelWrite(id, signal).catch((error) => setText(problem, messageOf(error)));
      return state === "queued" && button("Cancel write", onClick);
    };
    let shown = "";
    submit({ tag: this.#tag, value, key }, signal, (progress) => {
      if (String(progress.state) === shown) return;
      shown = String(progress.state);
      fill(outcome, ...describe(progress));
      fill(extra, offer(progress));
    });
  }
}

/**
 * @param {Tag} tag
 * @param {Value} value
 */
function isHazardous({ hazardous, hazardous_values: values = [] }, value) {
  return hazardous === true || values.some((other) => String(other) === String(value));
}

/** @param {...Child} buttons */
function buttonRow(...buttons) {
  return h("div", { class: "row buttons" }, ...buttons);
}

/** @param {Progress} progress */
function describe({ state, detail, id }) {
  const advice =
    id === undefined
      ? "The write may or may not have reached the gateway. Sending it again from here cannot make it happen twice."
      : "The gateway has the write, but does not answer now. The outcome will appear here, and in the audit trail.";
  return [
    h("p", {}, state === null ? setBadge(badge(), "no answer", "alarm") : stateBadge(state)),
    h("p", {}, state === null ? advice : STATES[state]?.[1]),
    detail && h("p", { class: "problem" }, detail),
  ];
}
