-- Rows of the first release have the defaults.

-- Names the instrument and the register that the write was meant for.
ALTER TABLE writes ADD COLUMN destination TEXT;
-- The value as it was asked for. A request that repeats the key is compared with it.
ALTER TABLE writes ADD COLUMN requested TEXT;
-- It is never sent a second time.
ALTER TABLE writes ADD COLUMN at_most_once INTEGER NOT NULL DEFAULT 0;
-- If it ends as unknown, the same request without a key is taken for a retry until the time below.
ALTER TABLE writes ADD COLUMN guards_retries INTEGER NOT NULL DEFAULT 0;
ALTER TABLE writes ADD COLUMN retry_until INTEGER;
ALTER TABLE writes ADD COLUMN retry_until_ms INTEGER; -- since the boot of boot_id

CREATE INDEX writes_retried ON writes (id) WHERE retry_until IS NOT NULL;
CREATE INDEX writes_refused ON writes (id) WHERE state = 'rejected';
