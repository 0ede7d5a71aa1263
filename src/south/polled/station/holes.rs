//! Addresses that a device refuses or is silent on: a failing block is split until the bad address stands alone.

use std::time::{Duration, Instant};

use tokio_modbus::ExceptionCode;

use super::agenda::Agenda;
use super::entries::{Entry, Lineage, Record};
use crate::model::{FaultKind, Quality, Span, TagIndex};
use crate::profile::Profile;
use crate::south::protocol::DeviceException;

/// A tag is stale after so many failed reads in a row.
const MAX_FAILURES: u8 = 3;
/// A setting whose read failed does not wait a whole `settings_interval`.
const RETRY: Duration = Duration::from_secs(1);
/// A refused address is tried again after this long, then twice as long, three times, up to twenty.
const REFUSED_RETRY: Duration = Duration::from_secs(30);
/// A block whose parts have all failed is split again only after so many failures, which take some minutes.
const REFUSALS_BEFORE_NEW_SPLIT: u8 = 5;
const SILENCES_BEFORE_NEW_SPLIT: u8 = 60;

/// Why a read brought no data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// Some address in it is not there.
    BadAddress,
    /// No address of it can be read.
    BadFunction,
    /// A refusal that may pass, as Mect's NAK of a damaged request does.
    Doubted,
    /// Silence or a failure, which is how some devices treat an address that they lack.
    Ignored,
    /// It says nothing about the addresses.
    Mishap,
}

impl From<DeviceException> for Miss {
    fn from(exception: DeviceException) -> Self {
        use ExceptionCode::*;
        match exception {
            DeviceException::Exception(IllegalDataAddress | IllegalDataValue | Custom(7))
            | DeviceException::Negative => Self::BadAddress,
            DeviceException::Exception(IllegalFunction) => Self::BadFunction,
            DeviceException::Exception(ServerDeviceBusy | Acknowledge) => Self::Mishap,
            DeviceException::Exception(_) => Self::Ignored,
            DeviceException::Nak => Self::Doubted,
        }
    }
}

impl From<FaultKind> for Miss {
    fn from(fault: FaultKind) -> Self {
        if matches!(fault, FaultKind::Timeout | FaultKind::Gateway) { Self::Ignored } else { Self::Mishap }
    }
}

/// Tags that a failed read has cost their values.
pub struct Loss {
    pub tags: Vec<TagIndex>,
    pub quality: Quality,
    /// No smaller read is left to try.
    pub settled: bool,
}

impl Agenda {
    pub fn missed(&mut self, index: usize, miss: Miss, profile: &Profile, now: Instant) -> Option<Loss> {
        self.entries.update(index, |entry| entry.failures = entry.failures.saturating_add(1));
        let entry = &self.entries[index];
        let parts =
            record_of_parts(entry, miss, profile).and_then(|record| Some((record, entry.block.halves(profile)?)));
        let Some((record, halves)) = parts else {
            let loss = self.entries.update(index, |entry| retry_whole(entry, miss, now));
            self.reunite(index, profile);
            return loss;
        };
        let loss = (entry.failures >= MAX_FAILURES && record == Record::OnTrial).then(|| Loss {
            tags: entry.block.tags.clone(),
            quality: Quality::Stale,
            settled: false,
        });
        let lineage = match entry.lineage {
            Lineage::Planned | Lineage::Reunited => Lineage::Part(entry.block.span.start),
            Lineage::Part(family) => Lineage::Part(family),
            Lineage::Rejoined(family) if entry.record == Record::Answered => Lineage::Part(family),
            Lineage::Rejoined(_) | Lineage::KeptApart => Lineage::KeptApart,
        };
        let parts = halves.map(|block| {
            let mut part = Entry { expires: entry.expires, ..Entry::new(block, record, lineage, profile) };
            part.wake(profile, now);
            part
        });
        self.entries.replace(index..=index, parts);
        loss
    }

    /// Notes that a block brought data, and joins it to its neighbours again if a split parted them for nothing.
    pub fn answered(&mut self, index: usize, profile: &Profile) {
        self.entries.update(index, |entry| {
            entry.record = Record::Answered;
            entry.failures = 0;
            if entry.lineage == Lineage::Reunited {
                entry.lineage = Lineage::Planned;
            }
        });
        if !self.rejoin(index, profile) && index > 0 {
            self.rejoin(index - 1, profile);
        }
    }

    /// Puts a block together again if the part at `index` was the last of its parts to be given up.
    fn reunite(&mut self, index: usize, profile: &Profile) {
        let part = &self.entries[index];
        let (Lineage::Part(_), Record::Silent | Record::Refused) = (part.lineage, part.record) else { return };
        let is_kin = |other: &&Entry| {
            let origin = |it: &Entry| (it.block.span.module, it.block.span.space, it.block.mirrored);
            origin(other) == origin(part) && other.lineage == part.lineage
        };
        let first = index - self.entries[..index].iter().rev().take_while(is_kin).count();
        let parts = &self.entries[first..index + self.entries[index..].iter().take_while(is_kin).count()];
        if parts.len() < 2 || !parts.iter().all(|part| matches!(part.record, Record::Silent | Record::Refused)) {
            return;
        }
        let mut block = parts[0].block.clone();
        parts[1..].iter().for_each(|part| block.absorb(part.block.clone()));
        let due = parts.iter().filter_map(|part| part.due).min();
        let whole = Entry { due, failures: 1, ..Entry::new(block, part.record, Lineage::Reunited, profile) };
        self.entries.replace(first..=first + parts.len() - 1, [whole]);
    }

    fn rejoin(&mut self, index: usize, profile: &Profile) -> bool {
        let family = |entry: &Entry| match (entry.record, entry.lineage) {
            (Record::Answered, Lineage::Part(family) | Lineage::Rejoined(family)) => {
                Some((entry.block.span.module, entry.block.span.space, family))
            }
            _ => None,
        };
        let [first, second, ..] = &self.entries[index..] else { return false };
        let touching = first.block.span.end() >= second.block.span.start.into();
        let Some((.., start)) = family(first).filter(|kin| touching && Some(*kin) == family(second)) else {
            return false;
        };
        let mut block = first.block.clone();
        block.absorb(second.block.clone());
        let whole = Entry {
            due: first.due.into_iter().chain(second.due).min(),
            expires: first.expires.into_iter().chain(second.expires).min(),
            rank: first.rank.min(second.rank),
            ..Entry::new(block, Record::Untried, Lineage::Rejoined(start), profile)
        };
        self.entries.replace(index..=index + 1, [whole]);
        true
    }
}

/// How the halves of a failed block would start out; `None` if this failure is no reason to split it.
fn record_of_parts(entry: &Entry, miss: Miss, profile: &Profile) -> Option<Record> {
    let span = entry.block.span;
    let lies_in = |zones: &[Span]| zones.iter().any(|zone| zone.module == span.module && zone.covers(span));
    let is_suspect = entry.failures >= MAX_FAILURES
        || entry.record == Record::OnTrial
        || entry.record == Record::Untried && matches!(entry.lineage, Lineage::Rejoined(_));
    let tries = if miss == Miss::BadAddress { REFUSALS_BEFORE_NEW_SPLIT } else { SILENCES_BEFORE_NEW_SPLIT };
    match miss {
        _ if lies_in(&profile.reads.all_or_none) => None,
        _ if entry.lineage == Lineage::Reunited && entry.failures < tries => None,
        Miss::BadAddress => Some(Record::Untried),
        Miss::Ignored if is_suspect && !lies_in(&profile.reads.readable) && span.module == 0 => Some(Record::OnTrial),
        _ => None,
    }
}

/// Sets when a failed block that stays whole is tried again.
fn retry_whole(entry: &mut Entry, miss: Miss, now: Instant) -> Option<Loss> {
    let spent = entry.failures >= MAX_FAILURES;
    let quality = if matches!(miss, Miss::BadAddress | Miss::BadFunction) || miss == Miss::Doubted && spent {
        entry.record = Record::Refused;
        let pause = match miss {
            // A burst of noise must not cost a tag for minutes.
            Miss::Doubted => RETRY * (1 << (entry.failures - MAX_FAILURES).min(9)),
            _ => REFUSED_RETRY * u32::from(entry.failures.min(20)),
        };
        entry.due = entry.due.map(|_| now + pause);
        Quality::Refused
    } else {
        let is_first_loss = entry.failures == 1 && entry.record == Record::Answered && miss != Miss::Doubted;
        let pause = if is_first_loss { Duration::ZERO } else { RETRY };
        entry.due = entry.due.map(|due| due.min(now + pause));
        if !spent {
            return None;
        } else if miss == Miss::Ignored {
            entry.record = Record::Silent;
        }
        Quality::Stale
    };
    entry.polled = None;
    entry.expires = None;
    Some(Loss { tags: entry.block.tags.clone(), quality, settled: true })
}
