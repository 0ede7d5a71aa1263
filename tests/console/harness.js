// A real daemon with simulated instruments, and a browser to look at it with.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

const TAGWIRE = process.env.TAGWIRE ?? fileURLToPath(new URL("../../target/debug/tagwire", import.meta.url));
const WAIT_TIMEOUT = 60_000;

/** To the browser this is a host on the plant's network, and so no secure context, although it leads to loopback. */
const HOST = "gateway.test";

export const OPERATOR = "operator-secret-0123456789";
export const VIEWER = "viewer-secret-0123456789";
export const TOKENS = `
[[http.token]]
name = "operator"
secret = "${OPERATOR}"
role = "write"

[[http.token]]
name = "viewer"
secret = "${VIEWER}"
role = "read"
`;

/** Waits until `condition` gives something truthy without throwing, and returns that. */
export async function until(what, condition) {
  const deadline = Date.now() + WAIT_TIMEOUT;
  for (let cause; ; await sleep(100)) {
    try {
      const result = await condition();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`timed out waiting for ${what}`, { cause });
  }
}

/** Waits until an element is visible and has this text. */
export async function shows(locator, text) {
  try {
    await locator.filter({ hasText: text }).waitFor();
  } catch {
    assert.fail(`${locator} should show ${text}, but shows ${JSON.stringify(await locator.allInnerTexts())}`);
  }
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** One `tagwire` process, which can be stopped, frozen and started again. */
class Process {
  output = "";

  constructor(...args) {
    this.args = args;
    process.once("exit", () => this.child?.kill("SIGKILL"));
  }

  async start(isReady) {
    this.isReady ??= isReady;
    this.output = "";
    this.child = spawn(TAGWIRE, this.args, { stdio: ["ignore", "pipe", "pipe"] });
    for (const stream of [this.child.stdout, this.child.stderr]) stream.on("data", (text) => (this.output += text));
    await until(`tagwire ${this.args[0]}`, () => this.hasEnded() || this.isReady());
    assert(!this.hasEnded(), this.output);
  }

  hasEnded() {
    return this.child.exitCode !== null || this.child.signalCode !== null;
  }

  signal(name) {
    this.child.kill(name);
  }

  async stop() {
    if (this.hasEnded()) return;
    this.signal("SIGKILL");
    await once(this.child, "exit");
  }
}

export class Site {
  folder = mkdtempSync(join(tmpdir(), "tagwire-console-"));
  processes = [];

  /** Starts a simulated instrument on Modbus TCP. Its `bus` is the table that reaches it. */
  async simulate(instrument, bus) {
    const port = await freePort();
    const simulator = new Process("simulate", instrument, "--tcp", String(port));
    this.processes.push(simulator);
    await simulator.start(() => simulator.output.includes("[device."));
    simulator.bus = `[bus.${bus}]\ntcp = "127.0.0.1:${port}"\n`;
    return simulator;
  }

  write(name, text) {
    writeFileSync(join(this.folder, name), text);
  }

  configure(tables) {
    this.hasTokens = tables.includes("[[http.token]]");
    const head = `[gateway]\nid = "works"\ndata_dir = "data"\n[http]\nlisten = "127.0.0.1:${this.port}"\n`;
    this.write("tagwire.toml", head + tables);
  }

  async run(tables) {
    this.port = await freePort();
    this.url = `http://127.0.0.1:${this.port}`;
    this.configure(tables);
    this.daemon = new Process("run", "--config", join(this.folder, "tagwire.toml"));
    this.processes.push(this.daemon);
    await this.daemon.start(async () => (await fetch(`${this.url}/healthz`)).ok);
    this.browser = await launch();
  }

  /** Uses the API as another client would. */
  async api(path, options = {}) {
    const headers = this.hasTokens ? { Authorization: `Bearer ${OPERATOR}` } : {};
    return (await fetch(`${this.url}/api/v1/${path}`, { ...options, headers })).json();
  }

  async put(tag, value) {
    const record = await this.api(`tags/${tag}?wait=30s`, { method: "PUT", body: String(value) });
    assert.equal(record.state, "confirmed", JSON.stringify(record));
  }

  untilQuality(tag, quality) {
    return until(`${tag} to be ${quality}`, async () => (await this.api(`tags/${tag}`)).quality === quality);
  }

  /** Opens a view. The test fails on any script error, breach of the policy, request elsewhere, or secret in a URL. */
  async open(test, view, { secret = this.hasTokens && OPERATOR, ...options } = {}) {
    const origin = this.hasTokens ? `http://${HOST}:${this.port}` : this.url;
    const context = await this.browser.newContext({ viewport: { width: 1280, height: 800 }, ...options });
    context.setDefaultTimeout(WAIT_TIMEOUT);
    const page = await context.newPage();
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("request", (request) => {
      const url = request.url();
      if (new URL(url).origin !== origin || url.includes("-secret-")) faults.push(`requested ${url}`);
    });
    await page.exposeFunction("reportBreach", (text) => faults.push(text));
    await page.addInitScript(() =>
      addEventListener("securitypolicyviolation", (event) => reportBreach(`breach of ${event.violatedDirective}`)),
    );
    test.after(async () => {
      await context.close();
      assert.deepEqual(faults, []);
    });
    await page.goto(`${origin}/#/${view}`);
    if (secret) await signIn(page, secret);
    if (secret || !this.hasTokens) await shows(page.locator(".link"), "Live");
    return page;
  }

  async close() {
    await this.browser?.close();
    await Promise.all(this.processes.map((each) => each.stop()));
    rmSync(this.folder, { recursive: true });
  }
}

export async function signIn(page, secret) {
  await page.getByLabel("Token").fill(secret);
  await page.keyboard.press("Enter");
}

export function tagRow(page, name) {
  return page.locator(`tr[data-tag="${name}"]`).first();
}

export function press(scope, name) {
  return scope.getByRole("button", { name, exact: true }).click();
}

export function launch() {
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim(),
    chromiumSandbox: process.getuid() !== 0,
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--no-proxy-server",
      `--host-resolver-rules=MAP ${HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
    ],
  });
}
