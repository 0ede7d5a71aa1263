// What all views have in common.

/** @import { Child } from "../lib/dom.js" */
/** @import { Route } from "../lib/route.js" */
/** @import { Plant } from "../plant.js" */

/**
 * @typedef {object} Context
 * @property {Plant} plant
 * @property {Route} route
 * @property {AbortSignal} signal aborted when the user leaves the view
 */

/** @typedef {(context: Context) => Child[]} View */

/** The stream's filter for a view that shows no live value: no command is primary. Events and writes still pass. */
export const NO_TAGS = { kind: "command", primary: "true" };

/**
 * @param {string} title
 * @param {Plant} plant
 */
export function setTitle(title, plant) {
  document.title = `${title} · ${plant.gateway.id}`;
}
