// The API's documents, as far as the console reads them. openapi.yaml explains each field.

/** @typedef {number | bigint | boolean | string} Value */
/** @typedef {"connecting" | "online" | "offline"} Status */
/** @typedef {{ time: string, message: string }} LastError */
/** @typedef {{ requests: number, errors: number, faults: Record<string, number> }} Counters */

/**
 * @typedef {object} GatewayInfo
 * @property {string} id
 * @property {string} version
 * @property {string} time
 * @property {number} uptime_seconds
 * @property {string[]} problems
 * @property {{ size_bytes: number }} storage
 * @property {{ connected: boolean, backfilling: boolean } | null} mqtt
 * @property {{ name: string | null, role: "read" | "write" }} caller
 */

/**
 * @typedef {object} DeviceInfo
 * @property {string} id
 * @property {string} name
 * @property {string} profile
 * @property {string} maker
 * @property {string} model
 * @property {Record<string, string>} identity
 * @property {string} bus
 * @property {number} address
 * @property {Status} status
 * @property {string | null} offline_since
 * @property {Counters} counters
 * @property {LastError | null} last_error
 * @property {number | null} achieved_interval_ms
 * @property {number} tag_count
 * @property {boolean} has_log
 */

/**
 * @typedef {object} BusInfo
 * @property {string} id
 * @property {string} endpoint
 * @property {number | null} baud
 * @property {string | null} format
 * @property {Status} status
 * @property {number} load
 * @property {boolean} overloaded
 * @property {Counters} counters
 * @property {LastError | null} last_error
 */

/**
 * @typedef {object} Tag
 * @property {string} device
 * @property {string} tag
 * @property {"live" | "setting" | "command"} kind
 * @property {"number" | "boolean" | "choice" | "text"} type
 * @property {Value | null} value
 * @property {string | null} unit
 * @property {string} quality
 * @property {string | null} time
 * @property {boolean} writable
 * @property {string} description
 * @property {{ value: Value, time: string }} [last_good]
 * @property {string} [label]
 * @property {number | bigint} [min]
 * @property {number | bigint} [max]
 * @property {number | bigint} [step]
 * @property {string[]} [choices]
 * @property {Record<string, Value>} [special]
 * @property {boolean} [primary]
 * @property {boolean} [alarm]
 * @property {boolean} [hazardous]
 * @property {Value[]} [hazardous_values]
 * @property {"always" | "once"} [write_mode]
 */

/** @typedef {{ device: string, tag: string, value: Value | null, quality: string, time: string }} TagChange */
/** @typedef {{ device: string, tag: string, since: string, message: string, quality: string }} Alarm */
/** @typedef {{ id: number, time: string, device: string, tag: string | null, kind: string, message: string }} EventRecord */
/** @typedef {{ time: string, value: Value | null, quality: string, min?: Value | null, max?: Value | null }} HistoryRow */

/**
 * @typedef {object} WriteRecord
 * @property {number} id
 * @property {string} device
 * @property {string} tag
 * @property {Value | null} value
 * @property {Value | null} previous
 * @property {string} state
 * @property {string} source
 * @property {string} created
 * @property {string | null} detail
 */

/**
 * @typedef {object} TraceFrame
 * @property {string} time
 * @property {"tx" | "rx"} direction
 * @property {string} device
 * @property {string} bytes
 * @property {string} meaning
 * @property {string | null} fault
 */

/**
 * What the streams send, by the name of the event.
 * @typedef {{ name: "snapshot", data: { device: DeviceInfo, tags: Tag[] } }
 *   | { name: "ready", data: { devices: string[] } }
 *   | { name: "tags", data: TagChange[] }
 *   | { name: "device", data: DeviceInfo }
 *   | { name: "event" | "write", data: unknown }
 *   | { name: "lagged", data: { missed: number } }
 *   | { name: "frame", data: TraceFrame }} Message
 */

export {};
