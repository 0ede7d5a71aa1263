// Signing in, and what happens when the gateway goes away.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { OPERATOR, press, Site, shows, signIn, tagRow, VIEWER } from "./harness.js";
import { runPlant } from "./plant.js";

const site = new Site();
before(() => runPlant(site));
after(() => site.close());

const decoration = (locator) => locator.evaluate((element) => getComputedStyle(element).textDecorationLine);

test("the files need no token, come with a policy, and are not sent twice", async () => {
  for (const path of ["/", "/console/main.js"]) {
    const first = await fetch(site.url + path);
    assert.equal(first.status, 200);
    assert.match(
      first.headers.get("Content-Security-Policy"),
      /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
    );
    const ask = async (tags) => (await fetch(site.url + path, { headers: { "If-None-Match": tags } })).status;
    assert.equal(await ask(`"older", W/${first.headers.get("ETag")}`), 304);
    assert.equal(await ask('"older"'), 200);
  }
  assert.equal((await fetch(`${site.url}/console/nothing.js`)).status, 404);
});

test("signing in and out", async (t) => {
  const page = await site.open(t, "device/pump", { secret: null });
  await signIn(page, "not-the-right-one-€");
  await shows(page.getByRole("alert"), "no such token");
  await signIn(page, OPERATOR);
  await shows(page.locator("h1"), "Feed pump");
  await page.reload();
  await shows(page.locator("h1"), "Feed pump");

  await press(page, "Sign out");
  await shows(page.locator("h1"), "Sign in");
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
  assert.doesNotMatch(await page.content(), /Feed pump/);
});

test("a token that only reads is offered no write", async (t) => {
  const page = await site.open(t, "device/tank", { secret: VIEWER });
  await shows(tagRow(page, "limit"), "°C");
  await shows(page.locator(".bar"), "viewer, read only");
  assert.equal(await page.getByRole("button", { name: "Set limit" }).count(), 0);
});

const OUTAGES = {
  stopped: [() => site.daemon.stop(), () => site.daemon.start()],
  frozen: [() => site.daemon.signal("SIGSTOP"), () => site.daemon.signal("SIGCONT")],
};
for (const [name, [begin, end]] of Object.entries(OUTAGES)) {
  test(`a ${name} gateway leaves no value looking current, and the page recovers`, async (t) => {
    const page = await site.open(t, "device/tank");
    const number = tagRow(page, "level").locator(".number");
    await site.put("tank/level", 1.5);
    await shows(number, "1.5");
    assert.equal(await decoration(number), "none");

    await begin();
    try {
      await shows(page.locator(".banner"), "No connection to the gateway");
      assert.equal(await decoration(number), "line-through");
      assert(await page.getByRole("button", { name: "Set level" }).first().isDisabled());
    } finally {
      await end();
    }

    await page.locator(".banner").waitFor({ state: "hidden" });
    await site.untilQuality("tank/level", "good");
    await site.put("tank/level", 2.5);
    await shows(number, "2.5");
    assert.equal(await decoration(number), "none");
  });
}

test("a stream that falls silent is a lost connection, although the gateway answers", async (t) => {
  const page = await site.open(t, "device/tank");
  await page.route("**/api/v1/stream*", () => {});
  await page.getByRole("link", { name: "Overview" }).click();
  await shows(page.locator(".banner"), "No connection to the gateway");
});
