// Writing from the console.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";

import { press, Site, shows, TOKENS, tagRow } from "./harness.js";
import { runPlant } from "./plant.js";

const site = new Site();
let tank;
before(async () => {
  tank = await runPlant(site);
});
after(() => site.close());

/** Opens a tag's dialog. */
async function begin(t, name, verb = "Set", gateway = site) {
  const [device, tag] = name.split("/");
  const page = await gateway.open(t, `device/${device}?search=${tag}`);
  await press(tagRow(page, tag), `${verb} ${tag}`);
  return { page, dialog: page.getByRole("dialog"), outcome: page.locator(".outcome") };
}

async function write(dialog, text) {
  await dialog.getByLabel("New value").fill(text);
  await press(dialog, "Review");
  await press(dialog, "Write");
}

const records = (name) => site.api(`writes?device=${name.replace("/", "&tag=")}`);

test("a write by keyboard shows its limits, old and new, and its confirmation", async (t) => {
  await site.put("tank/limit", 20);
  const { page, dialog, outcome } = await begin(t, "tank/limit");
  assert.equal(await page.evaluate(() => isSecureContext), false);
  await shows(dialog, "0.0 to 80.0 °C, in steps of 0.1");
  await page.keyboard.type("65,5");
  await page.keyboard.press("Enter");
  await shows(dialog.locator(".old-and-new"), /Now\s*20.0 °C\s*New\s*65.5 °C/);
  assert.equal((await site.api("tags/tank/limit")).value, 20);

  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await shows(outcome, "confirmed");
  assert.equal((await site.api("tags/tank/limit")).value, 65.5);
  await page.keyboard.press("Enter");
  await shows(page.locator(":focus"), "Set");

  await page.getByRole("link", { name: "Audit trail" }).click();
  await shows(page.locator("tbody tr").first(), /confirmed.*tank\/limit.*20 → 65.5.*http:operator/);
});

test("a rejected write says why, and changes nothing", async (t) => {
  await site.put("tank/limit", 30);
  const { dialog, outcome } = await begin(t, "tank/limit");
  await dialog.getByLabel("New value").fill("80.1");
  await press(dialog, "Review");
  await shows(dialog.getByRole("alert"), "The highest value is 80.0 °C");

  await write(dialog, "12.34");
  await shows(outcome, /rejected.*Nothing was sent.*step/);
  assert.equal((await site.api("tags/tank/limit")).value, 30);
  await press(dialog, "Back");
  assert.equal(await dialog.getByLabel("New value").inputValue(), "12.34");
});

test("a write that the instrument refuses has failed", async (t) => {
  const { dialog, outcome } = await begin(t, "tank/missing");
  await write(dialog, "1");
  await shows(outcome, "failed");
});

test("a 64-bit integer is written and shown exactly", async (t) => {
  const { page, dialog, outcome } = await begin(t, "tank/total");
  await write(dialog, "18446744073709551613");
  await shows(outcome, "confirmed");
  await shows(tagRow(page, "total"), "18446744073709551613");
});

test("a boolean, a choice and a special value each get their control", async (t) => {
  await site.put("tank/valve", false);
  const valve = await begin(t, "tank/valve");
  await valve.dialog.getByRole("radio", { name: "true" }).check();
  await press(valve.dialog, "Review");
  await press(valve.dialog, "Write");
  await shows(valve.outcome, "confirmed");
  assert.equal((await site.api("tags/tank/valve")).value, true);

  await site.untilQuality("pump/setting.output_a.function", "good");
  const { choices, value } = await site.api("tags/pump/setting.output_a.function");
  const other = choices.find((choice) => choice !== value);
  const choice = await begin(t, "pump/setting.output_a.function");
  await choice.dialog.getByLabel("New value").selectOption(other);
  await press(choice.dialog, "Review");
  await shows(choice.dialog, new RegExp(`Now\\s*${value}\\s*New\\s*${other}`));

  const [[name, number]] = Object.entries((await site.api("tags/pump/setting.vt_primary")).special);
  const special = await begin(t, "pump/setting.vt_primary");
  await press(special.dialog, `${name.replaceAll("_", " ")} (${number})`);
  await press(special.dialog, "Review");
  await press(special.dialog, "Write");
  await shows(special.outcome, "confirmed");
  assert.equal((await site.api("tags/pump/setting.vt_primary")).value, number);
});

test("a hazardous command is sent only once the device's id is typed", async (t) => {
  await site.untilQuality("pump/drive_status", "good");
  const { page, dialog, outcome } = await begin(t, "pump/command.start_a", "Send");
  await shows(dialog, "Hazardous");
  await page.keyboard.type("pum");
  await page.keyboard.press("Enter");
  assert(await dialog.getByRole("button", { name: "Send command" }).isDisabled());
  await page.keyboard.type("p");
  await page.keyboard.press("Enter");
  await shows(outcome, "acknowledged");
  assert.equal((await records("pump/command.start_a")).length, 1);
});

test("only the switch to manual asks for the device's id", async (t) => {
  const bakery = new Site();
  t.after(() => bakery.close());
  const { bus } = await bakery.simulate("mpt91-modbus", "ovens");
  const oven = '[device.oven]\nbus = "ovens"\nprofile = "mpt91-modbus"\naddress = 1\nwritable = ["control_mode"]';
  await bakery.run(`${TOKENS}${bus}\n${oven}\n`);
  await bakery.untilQuality("oven/control_mode", "good");
  const { dialog } = await begin(t, "oven/control_mode", "Set", bakery);
  const go = dialog.getByRole("button", { name: "Write" });
  await dialog.getByLabel("manual", { exact: true }).check();
  await press(dialog, "Review");
  await shows(dialog, "Hazardous");
  assert(await go.isDisabled());
  await press(dialog, "Back");
  await dialog.getByLabel("auto", { exact: true }).check();
  await press(dialog, "Review");
  assert(await go.isEnabled());
});

test("a write whose answer is lost can be sent again, and happens once", async (t) => {
  const { page, dialog, outcome } = await begin(t, "tank/pressure");
  const loseAnswer = async (route) => {
    await route.fetch({ url: `${site.url}/api/v1/tags/tank/pressure` });
    await route.abort();
  };
  await page.route("**/api/v1/tags/tank/pressure*", loseAnswer, { times: 1 });
  await write(dialog, "77");
  await shows(outcome, "may or may not");
  await press(dialog, "Send again");
  await shows(outcome, "confirmed");
  assert.equal((await records("tank/pressure")).length, 1);
});

test("a write that waits for a silent device can be cancelled", async (t) => {
  await tank.stop();
  t.after(() => tank.start());
  await site.untilQuality("tank/level", "comm_lost");
  const { dialog, outcome } = await begin(t, "tank/level");
  await write(dialog, "3");
  await shows(outcome, "queued");
  await press(dialog, "Cancel write");
  await shows(outcome, "cancelled");
});
