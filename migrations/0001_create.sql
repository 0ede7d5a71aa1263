-- Times are milliseconds since 1970. Ticks are milliseconds of the gateway's running time. Values are JSON.
-- docs/storage.md describes the blobs.

PRAGMA application_id = 0x74677772;

CREATE TABLE devices (
    number    INTEGER PRIMARY KEY,
    id        TEXT NOT NULL UNIQUE,
    name      TEXT NOT NULL,
    profile   TEXT NOT NULL,
    bus       TEXT NOT NULL,
    compacted INTEGER NOT NULL DEFAULT 0 -- its journal is in chunks up to this batch
) STRICT;

CREATE TABLE tags (
    id     INTEGER PRIMARY KEY, -- device number << 24 | slot
    device TEXT NOT NULL,
    name   TEXT NOT NULL,
    value  TEXT,                -- the last good one
    unit   TEXT,
    time   INTEGER,             -- when it was read
    tick   INTEGER NOT NULL DEFAULT 0 -- a good sample in the journal from this tick on is newer
) STRICT;

CREATE TABLE writes (
    id              INTEGER PRIMARY KEY AUTOINCREMENT,
    device          TEXT NOT NULL,
    tag             TEXT NOT NULL,
    value           TEXT,
    previous        TEXT,
    state           TEXT NOT NULL,
    source          TEXT NOT NULL,
    created         INTEGER NOT NULL,
    finished        INTEGER,
    detail          TEXT,
    idempotency_key TEXT,
    refusal_status  INTEGER,
    urgent          INTEGER NOT NULL,
    attempts        INTEGER NOT NULL,
    boot_id         TEXT NOT NULL,
    deadline_ms     INTEGER NOT NULL, -- since that boot
    tick            INTEGER NOT NULL
) STRICT;
CREATE INDEX writes_by_key ON writes (source, idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX writes_unfinished ON writes (id) WHERE state IN ('queued', 'sent');

CREATE TABLE events (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    time    INTEGER NOT NULL,
    device  TEXT NOT NULL,
    tag     TEXT,
    kind    TEXT NOT NULL,
    message TEXT NOT NULL,
    tick    INTEGER NOT NULL
) STRICT;

-- Active alarms, and with an empty tag, devices that are offline.
CREATE TABLE conditions (
    device TEXT NOT NULL,
    tag    TEXT NOT NULL,
    since  INTEGER NOT NULL,
    PRIMARY KEY (device, tag)
) STRICT, WITHOUT ROWID;

CREATE TABLE notes (
    key  TEXT PRIMARY KEY,
    text TEXT NOT NULL,
    tick INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Stretches of running time with no restart and no step of the wall clock.
CREATE TABLE eras (
    first_tick INTEGER PRIMARY KEY,
    last_tick  INTEGER NOT NULL,
    first_time INTEGER NOT NULL
) STRICT;

-- One device's changes between two flushes.
CREATE TABLE journal (
    id         INTEGER PRIMARY KEY, -- batch << 24 | device number
    first_tick INTEGER NOT NULL,
    last_tick  INTEGER NOT NULL,
    samples    INTEGER NOT NULL,
    data       BLOB NOT NULL
) STRICT;

CREATE TABLE chunks (
    id        INTEGER PRIMARY KEY,
    tag       INTEGER NOT NULL,
    last_tick INTEGER NOT NULL,
    data      BLOB NOT NULL
) STRICT;
CREATE INDEX chunks_by_tag ON chunks (tag, last_tick);

-- Each tag's newest chunk, which grows until it is long enough for `chunks`.
CREATE TABLE open_chunks (
    tag       INTEGER PRIMARY KEY,
    last_tick INTEGER NOT NULL,
    data      BLOB NOT NULL
) STRICT;
