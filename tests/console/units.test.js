// The parts of the console that need no browser.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { parseJson, valueJson } from "../../src/north/console/api/json.js";
import { eventReader } from "../../src/north/console/api/stream.js";
import { quantity } from "../../src/north/console/lib/format.js";
import { groupTags } from "../../src/north/console/parts/groups.js";
import { period, shifted, zoomed } from "../../src/north/console/trend/period.js";
import { columns, toPoints } from "../../src/north/console/trend/series.js";
import { checkLimits, parseNumber } from "../../src/north/console/write/number.js";

test("64-bit integers pass through JSON exactly, and nothing else is touched", () => {
  const text = String.raw`[18446744073709551615,-9223372036854775808,9007199254740991,0.12345678901234566,1e+300,"\"12345678901234567890\\"]`;
  const values = parseJson(text);
  assert.deepEqual(values, [
    2n ** 64n - 1n,
    -(2n ** 63n),
    2 ** 53 - 1,
    0.12345678901234566,
    1e300,
    '"12345678901234567890\\',
  ]);
  assert.equal(`[${values.map(valueJson)}]`, text);
});

test("events are read wherever the stream is cut", () => {
  const text =
    ': alive\n\nevent: tags\ndata: [1,\ndata: 2]\n\nevent:ready\r\ndata:{"a":"b"}\r\n\r\nevent: cut\ndata: 3\n';
  for (let cut = 0; cut <= text.length; cut++) {
    const messages = [];
    const take = eventReader((message) => messages.push(message));
    take(text.slice(0, cut));
    take(text.slice(cut));
    assert.deepEqual(messages, [
      { name: "tags", data: [1, 2] },
      { name: "ready", data: { a: "b" } },
    ]);
  }
});

test("a typed number is read exactly or refused", () => {
  const read = {
    " 180 ": 180,
    "+13.0": 13,
    "-0,5": -0.5,
    "0,125": 0.125,
    ".5": 0.5,
    "1e3": 1000,
    "9007199254740993": 9007199254740993n,
  };
  for (const [text, number] of Object.entries(read)) assert.equal(parseNumber(text), number);
  for (const text of [
    "",
    "abc",
    "1,000",
    "1,000.5",
    "1 000",
    "0x10",
    "Infinity",
    "1e999",
    "1e-999",
    "1.00000000000000001",
  ]) {
    assert.throws(() => parseNumber(text), RangeError, text);
  }
});

test("limits hold exactly, but not for a special value", () => {
  const tag = { min: 1, max: 2n ** 64n - 2n, special: { off: 0 }, unit: "s" };
  for (const number of [0, 1, 2n ** 64n - 2n]) checkLimits(number, tag);
  assert.throws(() => checkLimits(0.5, tag), /lowest value is 1 s/);
  assert.throws(() => checkLimits(2n ** 64n - 1n, tag), /highest value is 18446744073709551614 s/);
});

test("a value is padded to its step, never rounded, and a special one is named", () => {
  const tag = { step: 0.01, unit: "bar", special: { no_limit: 101 } };
  const shown = [2, 2.5, 2.505, 1e-7, 101].map((value) => quantity(value, tag));
  assert.deepEqual(shown, ["2.00 bar", "2.50 bar", "2.505 bar", "1e-7 bar", "101.00 (no limit)"]);
});

test("tags fall into groups of a useful size, in natural order", () => {
  const many = (prefix, count, kind = "live") =>
    Array.from({ length: count }, (_, n) => ({ tag: `${prefix}t${n}`, kind }));
  const tags = [
    ...many("ch10.", 3),
    ...many("ch2.", 3),
    ...many("m1.loop1.", 50),
    ...many("m1.", 3),
    ...many("", 2),
    ...many("pair.", 2, "setting"),
    ...many("command.", 4, "command"),
  ];
  const sizes = groupTags(tags).map(([title, members]) => `${title} ${members.length}`);
  assert.deepEqual(sizes, ["Live values 2", "Settings 2", "Commands 4", "ch2 3", "ch10 3", "m1 3", "m1.loop1 50"]);
});

test("a curve holds its value up to a gap, and never crosses one", () => {
  const row = (time, value) => ({
    time: new Date(time).toISOString(),
    value,
    quality: value === null ? "comm_lost" : "good",
  });
  const number = toPoints({}, [row(10, 1), row(20, null), row(30, 2)]);
  const choice = toPoints({ choices: ["off", "on"] }, [row(25, "on")]);
  const [times, numbers, , , choices] = columns([number, choice], 40);
  assert.deepEqual(times, [10, 19, 20, 25, 30, 40]);
  assert.deepEqual(numbers, [1, 1, null, null, 2, 2]);
  assert.deepEqual(choices, [null, null, null, 1, 1, 1]);
});

test("a period zooms about its middle, and follows the present once it reaches it", () => {
  const [now, past] = [1e6, { span: 40_000, end: 990_000 }];
  assert.deepEqual(zoomed(past, 0.5, now), { span: 20_000, end: 980_000 });
  assert.deepEqual(shifted(past, 0.5, now), { span: 40_000, end: null });
  assert.deepEqual(period(Number.NaN, Number.NaN, now), { span: 900_000, end: null });
});

test("the vendored uPlot is the locked release, unchanged", () => {
  const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
  for (const path of ["LICENSE", "dist/uPlot.iife.min.js", "dist/uPlot.min.css"]) {
    assert(
      read(`../../src/north/console/vendor/uplot/${path.split("/").pop()}`) === read(`node_modules/uplot/${path}`),
      path,
    );
  }
});
