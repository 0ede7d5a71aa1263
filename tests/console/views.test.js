// Looking at the plant.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, before, test } from "node:test";
import axe from "axe-core";

import { press, Site, shows, tagRow, until } from "./harness.js";
import { MARKUP, runPlant } from "./plant.js";

const site = new Site();
let tank;
before(async () => {
  tank = await runPlant(site);
});
after(() => site.close());

async function downloaded(page, button) {
  const [download] = await Promise.all([page.waitForEvent("download"), press(page, button)]);
  return readFileSync(await download.path(), "utf8");
}

test("a change shows live, and a steady value's age stays low", async (t) => {
  const page = await site.open(t, "device/tank");
  for (const level of ["12.5", "13.0"]) {
    await site.put("tank/level", level);
    await shows(tagRow(page, "level").locator(".value"), `${level} m`);
  }
  const changed = Date.now();
  const age = async () => Number.parseInt(await tagRow(page, "level").locator(".age").innerText(), 10) * 1000;
  await until("a later reading to show", async () => (await age()) < Date.now() - changed - 2000);
});

test("a tag that is not good shows its quality and no number", async (t) => {
  const page = await site.open(t, "device/tank?show=abnormal");
  await shows(tagRow(page, "missing").locator(".value"), /^\s*refused\s*$/);
  assert.equal(await tagRow(page, "level").count(), 0);
});

test("tags are searched by keyboard", async (t) => {
  const page = await site.open(t, "device/pump");
  await page.keyboard.press("/");
  await page.keyboard.type("voltage phases 3 and 1");
  await shows(tagRow(page, "voltage.l31"), "Voltage between phases 3 and 1");
  assert.equal(await page.locator("tr[data-tag]").count(), 1);
  await page.reload();
  await shows(page.locator(".tools"), /1 of \d+ tags/);
});

test("an alarm shows in the overview and the events, and names full of markup stay text", async (t) => {
  const page = await site.open(t, "");
  const card = page.locator(".card", { hasText: MARKUP });
  await site.put("tank/pressure", 6000);
  await shows(card.locator(".alarms"), "pressure");
  await shows(page.locator(".buses"), "yard");
  const assertNoMarkup = async () => assert.equal(await page.locator("body script, img[onerror]").count(), 0);
  await assertNoMarkup();

  await card.getByRole("heading").getByRole("link").click();
  await shows(page.locator("h1"), MARKUP);
  await shows(tagRow(page, "pressure"), MARKUP);
  assert.equal(await page.title(), `${MARKUP} · works`);
  await press(tagRow(page, "pressure"), "Set pressure");
  await shows(page.getByRole("dialog"), `${MARKUP}: ${MARKUP}`);
  await assertNoMarkup();
  await page.keyboard.press("Escape");

  await tagRow(page, "pressure").getByRole("link").click();
  await shows(page.locator(".pen"), MARKUP);
  await assertNoMarkup();

  await page.getByRole("link", { name: "Events" }).click();
  await shows(page.locator("tbody tr", { hasText: "alarm raised" }), MARKUP);
  await site.put("tank/pressure", 10);
  await shows(page.locator("tbody tr"), "alarm cleared");
  await page.getByLabel("Filter by kind").selectOption("alarm_cleared");
  await page.locator("tbody tr", { hasText: "alarm raised" }).waitFor({ state: "detached" });
  await assertNoMarkup();
});

test("a silent device is unmistakable, and leaves a gap in a trend that can be zoomed and exported", async (t) => {
  await site.put("tank/level", 41.5);
  const page = await site.open(t, "device/tank");
  await shows(tagRow(page, "level"), "41.5");
  await tank.stop();
  await shows(tagRow(page, "level").locator(".value"), /^comm lost\s*was 41.5 m/);
  await shows(page.locator("main .problem"), "Offline since");
  const lost = Date.now();
  await until("the outage to last", () => Date.now() > lost + 1000);
  await tank.start();
  await site.untilQuality("tank/level", "good");
  await site.put("tank/level", 42.5);

  await tagRow(page, "level").getByRole("link").click();
  await shows(page.locator(".pen"), "42.5 m");
  await press(page, "+ valve");
  await shows(page.locator(".pen"), /tank\/valve\s*(true|false)/);
  const csv = await downloaded(page, "Export CSV");
  assert.match(csv, /level,41\.5,good.*level,,comm_lost.*level,42\.5,good/s);
  assert.match(csv, /valve/);

  // Twenty seconds with the outage at a known place.
  const end = Date.now();
  const span = Math.max(20_000, 2 * (end - lost));
  await page.evaluate((hash) => location.assign(hash), `#/trends?tag=tank/level&span=${span}&end=${end}`);
  await until("one chart", async () => (await page.locator(".pen").count()) === 1);
  const box = await page.locator(".u-over").boundingBox();
  const x = (time) => box.x + box.width * (1 - (end - time) / span);
  const y = box.y + box.height / 2;
  await page.mouse.move(x(lost + 500), y);
  await shows(page.locator(".pen"), "comm lost");
  assert.equal(await penPixels(page, x(lost + 500)), 0);
  assert((await penPixels(page, x(end) - 2)) + (await penPixels(page, x(lost) - 200)) > 0);

  await page.mouse.move(x(end - span / 2), y);
  await page.mouse.down();
  await page.mouse.move(x(end - span / 4), y, { steps: 4 });
  await page.mouse.up();
  const zoomed = Number(/span=(\d+)/.exec(await page.evaluate(() => location.hash))[1]);
  assert(Math.abs(zoomed - span / 4) < span / 100, `zoomed to ${zoomed} ms`);
});

/** How many pixels of the first pen's blue the chart has at one horizontal position of the page. */
function penPixels(page, x) {
  return page.locator("canvas").evaluate((canvas, x) => {
    const { data } = canvas.getContext("2d").getImageData(x - canvas.getBoundingClientRect().x, 0, 1, canvas.height);
    return data.filter((red, n) => n % 4 === 0 && data[n + 2] > red + 80).length;
  }, x);
}

test("the trace shows frames both ways, and saves them", async (t) => {
  const page = await site.open(t, "trace");
  await page.getByLabel("Bus", { exact: true }).selectOption("yard");
  const frames = page.locator("tbody tr", { hasText: "tank" });
  await frames.filter({ hasText: "→ tx" }).first().waitFor();
  await frames.filter({ hasText: "← rx" }).first().waitFor();
  await press(page, "Pause");
  await shows(page.locator("tbody tr").first(), "paused");
  assert.match(await downloaded(page, "Save"), /Z tx tank \[[0-9A-F]{2} /i);
});

for (const [colorScheme, width] of [
  ["light", 1280],
  ["dark", 360],
]) {
  test(`every view is accessible and fits the screen: ${colorScheme}, ${width} pixels`, async (t) => {
    await site.put("tank/limit", width / 100);
    const page = await site.open(t, "writes", { colorScheme, viewport: { width, height: 800 } });
    await page.evaluate(axe.source);
    const views = {
      "": ".buses .gauge",
      "device/tank": "tr[data-tag]",
      "trends?tag=tank/level": "canvas",
      events: "tbody tr, .empty:not(:empty)",
      writes: "tbody tr",
      "trace/motors": "tbody tr",
    };
    for (const [view, content] of Object.entries(views)) {
      await page.evaluate(
        (hash) =>
          new Promise((resolve) => {
            addEventListener("hashchange", resolve);
            location.assign(hash);
          }),
        `#/${view}`,
      );
      await page.locator(content).first().waitFor();
      await shows(page.locator(".link"), "Live");
      const { violations } = await page.evaluate(() => axe.run({ preload: false }));
      assert.deepEqual(
        violations.map(({ id, nodes }) => `${view}: ${id}: ${nodes[0].html}`),
        [],
      );
      assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `${view} is too wide`);
      const cramped = await page.evaluate(() =>
        [...document.querySelectorAll("td, .number")]
          .filter((each) => each.getClientRects().length > 1 || each.scrollWidth > each.clientWidth + 1)
          .map((each) => each.outerHTML),
      );
      assert.deepEqual(cramped, [], `${view} cuts or breaks a cell`);
    }
  });
}
