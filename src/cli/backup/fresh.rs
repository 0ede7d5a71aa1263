//! Reads settings from the instrument itself, instead of taking the values that the gateway has cached.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use ureq::http::Method;

use super::Tags;
use crate::api::{DeviceInfo, Refresh, TagInfo};
use crate::cli::client::{self, Call, Client};
use crate::live::DeviceStatus;
use crate::model::{Quality, Time};

const POLL_INTERVAL: Duration = Duration::from_millis(400);

pub struct SettingsReader<'a> {
    pub client: &'a Client,
    pub device: &'a str,
    /// How long to go on waiting while no further setting arrives.
    pub timeout: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Client(#[from] client::Error),
    #[error("{device} is offline, so its settings cannot be read: {cause}")]
    Offline { device: String, cause: String },
}

impl SettingsReader<'_> {
    pub fn device(&self) -> Result<DeviceInfo, client::Error> {
        self.client.fetch(Call::get(&["devices", self.device]))
    }

    /// The tags with the values that the gateway has cached.
    pub fn cached(&self) -> Result<Tags, client::Error> {
        self.client.fetch(Call::get(&["tags", self.device])).map(Tags::new)
    }

    /// Asks the gateway to read the device again, and waits for the `needed` tags. One that does not arrive is
    /// `unread`.
    pub fn fresh(&self, needed: impl Fn(&TagInfo) -> bool, progress: &ProgressBar) -> Result<Tags, ReadError> {
        self.require_online()?;
        let Refresh { requested, .. } = self
            .client
            .fetch(Call::new(Method::POST, &["devices", self.device, "refresh"]))?;
        let (mut fewest_missing, mut last_progress) = (usize::MAX, Instant::now());
        loop {
            let mut tags = self.cached()?;
            if tags.iter().any(|tag| tag.quality == Quality::CommLost) {
                self.require_online()?;
            }
            let expected = || tags.iter().filter(|tag| needed(tag) && !tag.on_demand);
            let (all, missing) = (
                expected().count(),
                expected().filter(|tag| is_due(tag, requested)).count(),
            );
            progress.set_length(all as u64);
            progress.set_position((all - missing) as u64);
            if missing < fewest_missing {
                fewest_missing = missing;
                last_progress = Instant::now();
            }
            if missing == 0 || last_progress.elapsed() > self.timeout {
                let old = |tag: &&mut TagInfo| needed(tag) && tag.value.is_some() && is_due(tag, requested);
                for tag in tags.list.iter_mut().filter(old) {
                    tag.value = None;
                    tag.quality = Quality::Unread;
                }
                return Ok(tags);
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn require_online(&self) -> Result<(), ReadError> {
        let DeviceInfo {
            id: device,
            status,
            last_error,
            ..
        } = self.device()?;
        if status != DeviceStatus::Offline {
            return Ok(());
        }
        Err(ReadError::Offline {
            device,
            cause: last_error.map_or("no reply".to_owned(), |error| error.message),
        })
    }
}

/// Whether an answer for the tag is still to come.
fn is_due(tag: &TagInfo, requested: Time) -> bool {
    match tag.quality {
        // The gateway asks for these only rarely.
        Quality::Absent | Quality::Refused => false,
        Quality::Unread | Quality::CommLost => true,
        _ => tag.time.is_none_or(|time| time < requested),
    }
}
