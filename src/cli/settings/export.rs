//! `tagwire settings export`.

use std::collections::BTreeMap;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::{Scope, short_list};
use crate::api::TagInfo;
use crate::cli::backup;
use crate::cli::client::Client;
use crate::cli::output::{count, note, print, progress_bar};
use crate::cli::remote::{Exit, RemoteFailure};
use crate::model::Time;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scope: Scope,
    /// Write to this file. An existing one is replaced only by a complete export
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn run(client: &Client, Args { scope, output }: Args) -> Result<Exit, RemoteFailure> {
    let reader = scope.reader(client);
    let is_chosen = |tag: &TagInfo| tag.backup && scope.includes(&tag.tag);
    let tags = reader.fresh(is_chosen, &progress_bar("reading"))?;
    let chosen: Vec<_> = tags.iter().filter(|tag| is_chosen(tag)).collect();
    if chosen.is_empty() {
        return Err(RemoteFailure::new(
            Exit::NotFound,
            format!("{} has no setting that could be written back", scope.device),
        ));
    }
    let is_complete = report_gaps(&chosen);
    let exported = chosen.iter().filter(|tag| tag.value.is_some()).count();
    if exported == 0 {
        return Err(RemoteFailure::new(
            Exit::NotGood,
            format!("no setting of {} could be read", scope.device),
        ));
    }
    let text = backup::render(&reader.device()?, &chosen, Time::now());
    match output {
        None => _ = print(&text)?,
        Some(path) if !is_complete && path.is_file() => {
            let kept = format!(
                "the export is incomplete, so {} was kept; choose another file",
                path.display()
            );
            return Err(RemoteFailure::new(Exit::NotGood, kept));
        }
        Some(path) => {
            replace(&path, &text).map_err(|error| {
                RemoteFailure::new(Exit::Error, format!("cannot write {}: {error}", path.display()))
            })?;
            note(&format!("wrote {} to {}", count(exported, "setting"), path.display()));
        }
    }
    Ok(if is_complete { Exit::Done } else { Exit::NotGood })
}

/// Reports the settings that have no value. Returns whether the export is complete without them.
fn report_gaps(chosen: &[&TagInfo]) -> bool {
    let (mut gaps, mut is_complete) = (BTreeMap::<_, Vec<_>>::new(), true);
    for tag in chosen.iter().filter(|tag| tag.value.is_none()) {
        let reason = if tag.on_demand {
            "not polled with the device's options"
        } else {
            tag.quality.name()
        };
        gaps.entry(reason).or_default().push(&tag.tag);
        is_complete &= tag.on_demand || backup::is_not_present(tag.quality);
    }
    for (reason, names) in gaps {
        note(&format!("not exported, {reason}: {}", short_list(&names)));
    }
    is_complete
}

/// Replaces the file atomically, so that a full disk cannot destroy the previous backup.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return std::fs::write(path, text);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mode = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let mut file = tempfile::Builder::new()
        .permissions(mode)
        .tempfile_in(path.parent().unwrap_or(&path))?;
    file.write_all(text.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    Ok(())
}
