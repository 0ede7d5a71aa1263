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

/** A stream filter that matches no tag, because no command is primary. Events and writes still arrive. */
export const NO_TAGS = { kind: "command", primary: "true" };

/**
 * @param {string} title
 * @param {Plant} plant
 */
export function setTitle(title, plant) {
  document.title = `${title} · ${plant.gateway.id}`;
}
