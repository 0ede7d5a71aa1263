// Starting up: signing in, and showing the view that the URL names.

/** @import { GatewayInfo } from "./api/types.js" */
/** @import { View } from "./views/view.js" */

import { messageOf, request, statusOf, token } from "./api/client.js";
import { fill, h } from "./lib/dom.js";
import { currentRoute } from "./lib/route.js";
import { newestOnly, sleep } from "./lib/tasks.js";
import { header } from "./parts/header.js";
import { startTheme } from "./parts/theme.js";
import { Plant } from "./plant.js";
import { device } from "./views/device.js";
import { events } from "./views/events.js";
import { overview } from "./views/overview.js";
import { signIn } from "./views/sign-in.js";
import { trace } from "./views/trace.js";
import { trends } from "./views/trends.js";
import { writes } from "./views/writes.js";

/** @type {Map<string, View>} */
const VIEWS = new Map(Object.entries({ device, trends, events, writes, trace }));

const themeControl = startTheme();

/**
 * Asks until the gateway answers, and asks the user for a token if it wants one.
 * @param {AbortSignal} signal
 * @returns {Promise<GatewayInfo>}
 */
async function connect(signal) {
  for (;;) {
    try {
      return await request("gateway", { signal });
    } catch (error) {
      if (statusOf(error) === 401) return signIn(signal);
      fill(document.body, h("p", { class: "banner", role: "alert" }, `${messageOf(error)} Trying again.`));
      await sleep(2000, signal);
    }
  }
}

async function runSession() {
  const session = new AbortController();
  const { signal } = session;
  const plant = new Plant(await connect(signal), signal);
  const end = () => {
    session.abort();
    runSession();
  };
  plant.addEventListener("unauthorized", end, { signal });
  const signOut = () => {
    token.set("");
    end();
  };

  const main = h("main", { class: "stack", tabindex: -1 });
  fill(document.body, header(plant, themeControl, signOut, signal), main);

  const nextView = newestOnly(signal);
  const show = () => {
    const route = currentRoute();
    const view = (route.view === "device" && !route.id ? null : VIEWS.get(route.view)) ?? overview;
    fill(main, ...view({ plant, route, signal: nextView() }));
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  };
  addEventListener("hashchange", show, { signal });
  show();
}

// A slash goes to the view's search field.
addEventListener("keydown", (event) => {
  const search = document.querySelector("input[type=search]");
  const isTyping = event.target instanceof Element && event.target.closest("input, select, dialog");
  if (event.key !== "/" || isTyping || !(search instanceof HTMLInputElement)) return;
  event.preventDefault();
  search.focus();
});

runSession();
