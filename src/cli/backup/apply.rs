//! Carries out a restore in rounds of writes. Between rounds, it reads again what those writes may have changed.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use indicatif::ProgressBar;
use serde::Serialize;

use super::{Backup, ReadError, RestorePlan, SettingError, SettingsReader, Step, Tags};
use crate::cli::client::{self, Write};
use crate::model::{Value, WriteRecord, WriteState, text};

/// Settings that keep undoing each other must not wear out an EEPROM.
const MAX_WRITES_PER_TAG: u8 = 4;
/// After this many, the fault is probably in the instrument and not in one setting, so the restore stops.
const MAX_FAILURES_IN_A_ROW: u8 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(10);

#[derive(Default, Serialize)]
pub struct RestoreOutcome {
    pub writes: Vec<WriteRecord>,
    pub setbacks: Vec<SettingError>,
    /// The instrument acknowledged the command that makes its settings permanent.
    pub saved: bool,
    /// Why the restore was interrupted.
    #[serde(skip)]
    pub error: Option<ReadError>,
}

/// Writes what differs, and then the command `save` if nothing went wrong.
pub fn apply(
    reader: &SettingsReader,
    backup: &Backup,
    tags: Tags,
    save: Option<&str>,
    progress: &ProgressBar,
) -> RestoreOutcome {
    let mut restore = Restore {
        reader,
        progress,
        outcome: RestoreOutcome::default(),
        attempts: HashMap::new(),
        given_up: BTreeSet::new(),
        failures_in_a_row: 0,
    };
    let error = restore.run(backup, tags, save).err();
    RestoreOutcome {
        error,
        ..restore.outcome
    }
}

/// Why a write did not take effect.
enum WriteFailure {
    /// The gateway rejected it, and nothing was sent.
    Rejected(String),
    Failed(String),
}

struct Restore<'a> {
    reader: &'a SettingsReader<'a>,
    progress: &'a ProgressBar,
    outcome: RestoreOutcome,
    attempts: HashMap<String, u8>,
    given_up: BTreeSet<String>,
    failures_in_a_row: u8,
}

impl Restore<'_> {
    fn run(&mut self, backup: &Backup, mut tags: Tags, save: Option<&str>) -> Result<(), ReadError> {
        loop {
            let mut steps = RestorePlan::new(backup, &tags).steps;
            steps.retain(|step| !self.given_up.contains(&step.tag));
            self.progress
                .set_length(self.progress.position() + steps.len() as u64 + u64::from(save.is_some()));
            let unsettled = self.round(&steps, &tags)?;
            if unsettled.is_empty() || self.has_too_many_failures() {
                break;
            }
            self.progress.set_message("reading what may have changed");
            tags = self
                .reader
                .fresh(|tag| unsettled.contains(&tag.tag), &ProgressBar::hidden())?;
        }
        if let Some(save) = save.filter(|_| self.outcome.setbacks.is_empty()) {
            match self.write(save, &Value::Bool(true))? {
                Ok(()) => self.outcome.saved = true,
                Err(WriteFailure::Rejected(cause) | WriteFailure::Failed(cause)) => self.record_error(save, cause),
            }
        }
        Ok(())
    }

    /// Carries out every step that no earlier step of this round affects. Returns the settings to read before the next
    /// round.
    fn round(&mut self, steps: &[Step], tags: &Tags) -> Result<BTreeSet<String>, client::Error> {
        let mut open: BTreeSet<_> = steps.iter().map(|step| &step.tag).collect();
        let (mut unsettled, mut postponed) = (BTreeSet::new(), BTreeSet::new());
        for step @ Step { tag, affects, .. } in steps {
            if self.has_too_many_failures() || self.given_up.contains(tag) {
                continue;
            }
            let inputs = tags.get(tag).map_or(&[][..], |tag| &tag.depends_on);
            if unsettled.contains(tag) || inputs.iter().chain([tag]).any(|input| postponed.contains(input)) {
                postponed.extend(affects.iter().chain([tag]));
                continue;
            }
            let attempt = *self
                .attempts
                .entry(tag.clone())
                .and_modify(|count| *count += 1)
                .or_insert(1);
            let result = match attempt {
                ..=MAX_WRITES_PER_TAG => self.write(tag, &step.to)?,
                _ => Err(WriteFailure::Failed(
                    "other settings of the file keep changing it".to_owned(),
                )),
            };
            match result {
                Ok(()) => unsettled.extend(affects.iter().cloned()),
                // The values do not always tell which of two limits must move first.
                Err(WriteFailure::Rejected(_))
                    if attempt < MAX_WRITES_PER_TAG && inputs.iter().any(|it| open.contains(it)) =>
                {
                    unsettled.insert(tag.clone());
                    postponed.extend(affects);
                    continue;
                }
                Err(WriteFailure::Rejected(cause) | WriteFailure::Failed(cause)) => {
                    self.record_error(tag, cause);
                    // Skip the settings that depend on it too: with the old scale, the file's numbers would mean
                    // something else.
                    self.given_up.extend(affects.iter().chain([tag]).cloned());
                }
            }
            open.remove(tag);
        }
        Ok(unsettled)
    }

    fn write(&mut self, tag: &str, value: &Value) -> Result<Result<(), WriteFailure>, client::Error> {
        let SettingsReader { client, device, .. } = self.reader;
        self.progress.set_message(text::plain(tag));
        let body = serde_json::json!({ "value": value }).to_string();
        let write = Write {
            device,
            tag,
            body,
            ttl: None,
            idempotency_key: &client::random_hex::<16>()?,
        };
        let answer = client
            .submit(write, FIRST_WAIT)
            .and_then(|record| client.follow(record, None));
        self.progress.inc(1);
        let record = match answer {
            Err(client::Error::Problem {
                status: 422 | 503,
                detail,
            }) => {
                return Ok(Err(WriteFailure::Rejected(detail)));
            }
            answer => answer?,
        };
        let taken = matches!(record.state, WriteState::Confirmed | WriteState::Acknowledged);
        self.failures_in_a_row = match record.state {
            _ if taken => 0,
            WriteState::Failed => self.failures_in_a_row + 1,
            // Stop at once: the instrument no longer answers, or somebody else is writing to it.
            _ => MAX_FAILURES_IN_A_ROW,
        };
        let detail = record
            .detail
            .as_ref()
            .map(|detail| format!(": {detail}"))
            .unwrap_or_default();
        let failure = WriteFailure::Failed(format!("write {} is {}{detail}", record.id, record.state));
        self.outcome.writes.push(record);
        Ok(if taken { Ok(()) } else { Err(failure) })
    }

    fn record_error(&mut self, tag: &str, cause: String) {
        self.outcome.setbacks.push(SettingError {
            tag: tag.to_owned(),
            cause,
        });
    }

    fn has_too_many_failures(&self) -> bool {
        self.failures_in_a_row >= MAX_FAILURES_IN_A_ROW
    }
}
