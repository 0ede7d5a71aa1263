// The colour theme: light, dark, or the same as the system's.

import { select } from "../lib/dom.js";
import { stored } from "../lib/storage.js";

const choice = stored("localStorage", "tagwire.theme");
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

function apply() {
  document.documentElement.dataset.theme = choice.get() || (systemIsDark.matches ? "dark" : "light");
  dispatchEvent(new Event("themechange"));
}

/** Applies the theme, and returns the control that changes it. */
export function startTheme() {
  apply();
  systemIsDark.addEventListener("change", apply);
  /** @type {[string, string][]} */
  const themes = [
    ["", "Auto"],
    ["light", "Light"],
    ["dark", "Dark"],
  ];
  return select("Theme", themes, choice.get(), (theme) => {
    choice.set(theme);
    apply();
  });
}

/**
 * A colour of the theme, for drawing on a canvas.
 * @param {string} name
 */
export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}
