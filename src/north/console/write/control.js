// The control that fits a tag.

/** @import { Tag, Value } from "../api/types.js" */

import { button, h } from "../lib/dom.js";
import { valueText, words } from "../lib/format.js";
import { checkLimits, describeLimits, parseNumber } from "./number.js";

/**
 * @typedef {object} Control
 * @property {HTMLElement} element
 * @property {() => void} focus
 * @property {() => Value} read throws a RangeError, with a message for the user, if there is no valid value
 */

/** More choices than this go into a drop-down list. */
const MAX_RADIO_BUTTONS = 6;

/**
 * @param {Tag} tag
 * @returns {Control}
 */
export function controlFor(tag) {
  if (tag.type === "boolean") return radioButtons(tag, [false, true]);
  if (tag.type === "number") return numberField(tag);
  if (!tag.choices) return textField(tag);
  return tag.choices.length > MAX_RADIO_BUTTONS ? dropDown(tag, tag.choices) : radioButtons(tag, tag.choices);
}

/** @param {Value | undefined} choice */
function chosen(choice) {
  if (choice === undefined) throw new RangeError("Choose a value.");
  return choice;
}

/**
 * @param {Tag} tag
 * @param {Value[]} choices
 * @returns {Control}
 */
function radioButtons(tag, choices) {
  const radios = choices.map((choice) => h("input", { type: "radio", name: "value", checked: choice === tag.value }));
  const labels = radios.map((radio, index) => h("label", {}, radio, String(choices[index])));
  return {
    element: h("fieldset", { class: "choices" }, h("legend", {}, "New value"), ...labels),
    focus: () => (radios.find((radio) => radio.checked) ?? radios[0])?.focus(),
    read: () => chosen(choices[radios.findIndex((radio) => radio.checked)]),
  };
}

/**
 * @param {Tag} tag
 * @param {string[]} choices
 * @returns {Control}
 */
function dropDown(tag, choices) {
  const list = h("select", { id: "new-value" }, ...choices.map((choice) => h("option", {}, choice)));
  list.selectedIndex = choices.indexOf(String(tag.value));
  return { element: field(list), focus: () => list.focus(), read: () => chosen(choices[list.selectedIndex]) };
}

/**
 * A text field, since `type="number"` loses digits and changes under the mouse wheel.
 * @param {Tag} tag
 * @returns {Control}
 */
function numberField(tag) {
  const input = textInput(tag);
  // Some phones' number pads have no minus sign.
  if (tag.min != null && tag.min >= 0) input.inputMode = "decimal";
  input.setAttribute("aria-describedby", "limits");
  const specials = Object.entries(tag.special ?? {}).map(([name, value]) =>
    button(`${words(name)} (${value})`, () => {
      input.value = String(value);
    }),
  );
  const element = field(input, tag.unit);
  element.append(h("p", { id: "limits", class: "note" }, describeLimits(tag)));
  if (specials.length > 0) element.append(h("div", { class: "row" }, ...specials));
  return {
    element,
    focus: () => selectAll(input),
    read() {
      const number = parseNumber(input.value);
      checkLimits(number, tag);
      return number;
    },
  };
}

/**
 * @param {Tag} tag
 * @returns {Control}
 */
function textField(tag) {
  const input = textInput(tag);
  return { element: field(input), focus: () => selectAll(input), read: () => chosen(input.value.trim() || undefined) };
}

/** @param {Tag} tag */
function textInput(tag) {
  const value = tag.value === null ? "" : valueText(tag.value, tag);
  return h("input", { id: "new-value", value, maxlength: 64, autocomplete: "off", spellcheck: "false" });
}

/** @param {HTMLInputElement} input */
function selectAll(input) {
  input.focus();
  input.select();
}

/**
 * @param {HTMLElement} input
 * @param {string | null} [unit]
 */
function field(input, unit) {
  const label = h("label", { for: input.id }, "New value");
  return h("div", { class: "field" }, label, h("div", { class: "entry" }, input, unit));
}
