// Asking for a token.

/** @import { GatewayInfo } from "../api/types.js" */

import { messageOf, request, statusOf, token } from "../api/client.js";
import { fill, h, problemLine } from "../lib/dom.js";

/**
 * Takes over the page until the gateway accepts a secret.
 * @param {AbortSignal} signal
 * @returns {Promise<GatewayInfo>}
 */
export function signIn(signal) {
  const secret = h("input", { id: "secret", type: "password", autocomplete: "current-password", required: true });
  const problem = problemLine();
  if (token.get()) problem.textContent = "The gateway no longer accepts the token that you signed in with.";
  token.set("");
  const form = h(
    "form",
    { class: "sign-in panel stack" },
    h("h1", {}, "Sign in to tagwire"),
    h("div", { class: "field" }, h("label", { for: secret.id }, "Token"), secret),
    h(
      "p",
      { class: "note" },
      "The secret of an [[http.token]] in the gateway's configuration. Only this tab keeps it.",
    ),
    problem,
    h("button", { class: "main" }, "Sign in"),
  );
  document.title = "Sign in · tagwire";
  delete document.body.dataset.link;
  fill(document.body, h("main", {}, form));
  secret.focus();

  return new Promise((resolve) => {
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      token.set(secret.value.trim());
      try {
        resolve(await request("gateway", { signal }));
      } catch (error) {
        token.set("");
        problem.textContent = statusOf(error) === 401 ? "The gateway has no such token." : messageOf(error);
        secret.select();
      }
    });
  });
}
