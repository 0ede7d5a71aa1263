//! The restore: rounds of writes, and between them a new reading of what those may have changed.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use indicatif::ProgressBar;
use serde::Serialize;

use super::{Backup, Plan, ReadError, Reader, Step, Tags};
use crate::cli::client::{self, Write};
use crate::model::{Value, WriteRecord, WriteState, text};

/// Settings that keep undoing each other must not wear out an EEPROM.
const MAX_WRITES_A_TAG: u8 = 4;
/// After so many, the fault lies with the instrument and not with a setting.
const MAX_FAILURES_IN_A_ROW: u8 = 3;
const FIRST_WAIT: Duration = Duration::from_secs(10);

#[derive(Default, Serialize)]
pub struct Outcome {
    pub writes: Vec<WriteRecord>,
    pub setbacks: Vec<Setback>,
    /// The instrument acknowledged the command that makes its settings permanent.
    pub saved: bool,
    /// Why the restore broke off.
    #[serde(skip)]
    pub error: Option<ReadError>,
}

/// A setting that could not be restored.
#[derive(Serialize)]
pub struct Setback {
    pub tag: String,
    pub cause: String,
}

/// Writes what differs, and then the command `save` if nothing went wrong.
pub fn apply(reader: &Reader, backup: &Backup, tags: Tags, save: Option<&str>, progress: &ProgressBar) -> Outcome {
    let mut restore = Restore {
        reader,
        progress,
        outcome: Outcome::default(),
        attempts: HashMap::new(),
        given_up: BTreeSet::new(),
        failures_in_a_row: 0,
    };
    let error = restore.run(backup, tags, save).err();
    Outcome { error, ..restore.outcome }
}

/// Why a write did not take effect.
enum Miss {
    /// By the gateway, before anything was sent.
    Rejected(String),
    Failed(String),
}

struct Restore<'a> {
    reader: &'a Reader<'a>,
    progress: &'a ProgressBar,
    outcome: Outcome,
    attempts: HashMap<String, u8>,
    given_up: BTreeSet<String>,
    failures_in_a_row: u8,
}

impl Restore<'_> {
    fn run(&mut self, backup: &Backup, mut tags: Tags, save: Option<&str>) -> Result<(), ReadError> {
        loop {
            let mut steps = Plan::new(backup, &tags).steps;
            steps.retain(|step| !self.given_up.contains(&step.tag));
            self.progress.set_length(self.progress.position() + steps.len() as u64 + u64::from(save.is_some()));
            let unsettled = self.round(&steps, &tags)?;
            if unsettled.is_empty() || self.is_hopeless() {
                break;
            }
            self.progress.set_message("reading what may have changed");
            tags = self.reader.fresh(|tag| unsettled.contains(&tag.tag), &ProgressBar::hidden())?;
        }
        if let Some(save) = save.filter(|_| self.outcome.setbacks.is_empty()) {
            match self.write(save, &Value::Bool(true))? {
                Ok(()) => self.outcome.saved = true,
                Err(Miss::Rejected(cause) | Miss::Failed(cause)) => self.set_back(save, cause),
            }
        }
        Ok(())
    }

    /// Takes every step that no earlier one bears on. Returns the settings to read before the next round.
    fn round(&mut self, steps: &[Step], tags: &Tags) -> Result<BTreeSet<String>, client::Error> {
        let mut open: BTreeSet<_> = steps.iter().map(|step| &step.tag).collect();
        let (mut unsettled, mut put_off) = (BTreeSet::new(), BTreeSet::new());
        for step @ Step { tag, affects, .. } in steps {
            if self.is_hopeless() || self.given_up.contains(tag) {
                continue;
            }
            let inputs = tags.get(tag).map_or(&[][..], |tag| &tag.depends_on);
            if unsettled.contains(tag) || inputs.iter().chain([tag]).any(|input| put_off.contains(input)) {
                put_off.extend(affects.iter().chain([tag]));
                continue;
            }
            let attempt = *self.attempts.entry(tag.clone()).and_modify(|count| *count += 1).or_insert(1);
            let result = match attempt {
                ..=MAX_WRITES_A_TAG => self.write(tag, &step.to)?,
                _ => Err(Miss::Failed("other settings of the file keep changing it".to_owned())),
            };
            match result {
                Ok(()) => unsettled.extend(affects.iter().cloned()),
                // The values do not always tell which of two limits must move first.
                Err(Miss::Rejected(_)) if attempt < MAX_WRITES_A_TAG && inputs.iter().any(|it| open.contains(it)) => {
                    unsettled.insert(tag.clone());
                    put_off.extend(affects);
                    continue;
                }
                Err(Miss::Rejected(cause) | Miss::Failed(cause)) => {
                    self.set_back(tag, cause);
                    // Under the old scale, the file's numbers would mean something else.
                    self.given_up.extend(affects.iter().chain([tag]).cloned());
                }
            }
            open.remove(tag);
        }
        Ok(unsettled)
    }

    fn write(&mut self, tag: &str, value: &Value) -> Result<Result<(), Miss>, client::Error> {
        let Reader { client, device, .. } = self.reader;
        self.progress.set_message(text::plain(tag));
        let body = serde_json::json!({ "value": value }).to_string();
        let write = Write { device, tag, body, ttl: None, idempotency_key: &client::random_hex::<16>()? };
        let answer = client.submit(write, FIRST_WAIT).and_then(|record| client.follow(record, None));
        self.progress.inc(1);
        let record = match answer {
            Err(client::Error::Problem { status: 422 | 503, detail }) => return Ok(Err(Miss::Rejected(detail))),
            answer => answer?,
        };
        let taken = matches!(record.state, WriteState::Confirmed | WriteState::Acknowledged);
        self.failures_in_a_row = match record.state {
            _ if taken => 0,
            WriteState::Failed => self.failures_in_a_row + 1,
            // The instrument has fallen silent, or somebody else is at work on it.
            _ => MAX_FAILURES_IN_A_ROW,
        };
        let detail = record.detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
        let miss = Miss::Failed(format!("write {} is {}{detail}", record.id, record.state));
        self.outcome.writes.push(record);
        Ok(if taken { Ok(()) } else { Err(miss) })
    }

    fn set_back(&mut self, tag: &str, cause: String) {
        self.outcome.setbacks.push(Setback { tag: tag.to_owned(), cause });
    }

    fn is_hopeless(&self) -> bool {
        self.failures_in_a_row >= MAX_FAILURES_IN_A_ROW
    }
}
