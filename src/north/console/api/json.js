// JSON whose 64-bit integers stay exact.

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/**
 * Like `JSON.parse`, but an integer too large for a number becomes a bigint.
 * @param {string} text
 * @returns {unknown}
 */
export function parseJson(text) {
  if (!/\d{16}/.test(text)) return JSON.parse(text);
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `{"$integer":"${token}"}` : token,
  );
  return JSON.parse(marked, (_key, value) => (typeof value?.$integer === "string" ? BigInt(value.$integer) : value));
}

/** @param {import("./types.js").Value} value */
export function valueJson(value) {
  return typeof value === "bigint" ? String(value) : JSON.stringify(value);
}
