//! `tagwire settings apply`: the plan, the question, and the report.

use std::io::{self, BufRead, Read};
use std::path::PathBuf;

use serde::Serialize;

use super::{Scope, comparison, read, short_list};
use crate::api::TagInfo;
use crate::cli::Failure;
use crate::cli::backup::{
    self, Backup, Difference, ReadError, RestoreOutcome, RestorePlan, SettingError, SettingsReader, Step, Tags,
};
use crate::cli::client::{self, Client};
use crate::cli::output::{
    count, print, print_as_json, print_error, print_stderr, progress_bar, table, value_with_unit,
};
use crate::cli::remote::{Exit, RemoteFailure};
use crate::model::text;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scope: Scope,
    /// A file from tagwire settings export
    file: PathBuf,
    /// Do not ask for confirmation
    #[arg(long, short)]
    yes: bool,
    /// Only show the plan
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// Leave out the command that makes the settings permanent, on an instrument that has one
    #[arg(long)]
    no_save: bool,
    /// Print the plan, the writes and the last comparison as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct JsonReport<'a> {
    plan: &'a [Step],
    #[serde(flatten)]
    outcome: &'a RestoreOutcome,
    /// Null if the last comparison could not be made.
    differences: Option<&'a [Difference]>,
}

pub fn run(client: &Client, args: Args) -> Result<Exit, RemoteFailure> {
    let reader = args.scope.reader(client);
    let backup = args.scope.backup(&reader, &args.file)?;
    let tags = read(&reader, &backup)?;
    let plan = RestorePlan::new(&backup, &tags);
    let save = tags.iter().find(|tag| tag.saves && !args.no_save).cloned();
    // With --json, standard output is for the report alone.
    let say = |words: &str| {
        if args.json {
            print_stderr(words)
        } else {
            print(words)?;
        }
        Ok::<_, Failure>(())
    };
    let report = |outcome: &RestoreOutcome, differences: Option<&[Difference]>| {
        args.json
            .then(|| {
                print_as_json(&JsonReport {
                    plan: &plan.steps,
                    outcome,
                    differences,
                })
            })
            .transpose()
    };

    if plan.steps.is_empty() {
        let unsaved = save.map(|save| format!("Nothing was saved either; {} does that.\n", save_command(&save)));
        say(&format!(
            "{}Nothing was written. {}",
            comparison(&backup, &[]),
            unsaved.unwrap_or("\n".to_owned())
        ))?;
        report(&RestoreOutcome::default(), Some(&[]))?;
        return Ok(Exit::Done);
    }
    say(&describe(&plan, &backup, &tags, save.as_ref()))?;
    refuse_obstacles(&plan, &backup, &tags, save.as_ref())?;
    if args.dry_run {
        report(&RestoreOutcome::default(), Some(&backup::compare(&backup, &tags)))?;
        return Ok(Exit::Differs);
    }
    if !args.yes && !is_confirmed(&reader) {
        return Err(RemoteFailure::new(
            Exit::Differs,
            "nothing was written; answer yes, or give --yes",
        ));
    }

    let command = save.as_ref().map(|save| save.tag.as_str());
    let mut outcome = backup::apply(&reader, &backup, tags, command, &progress_bar("writing"));
    for SettingError { tag, cause } in &outcome.setbacks {
        print_error(&format!("{tag}: {cause}"));
    }
    let taken = outcome
        .writes
        .iter()
        .filter(|write| Exit::from(write.state) == Exit::Done)
        .count();
    say(&format!("The instrument took {}.\n", count(taken, "write")))?;
    if let Some(save) = save.filter(|_| !outcome.saved) {
        say(&format!(
            "They are not saved, and a power cut would undo them; {} saves them.\n",
            save_command(&save)
        ))?;
    }
    let last = outcome.error.take().map_or_else(|| read(&reader, &backup), Err);
    let differences = last.map(|tags| backup::compare(&backup, &tags));
    report(&outcome, differences.as_deref().ok())?;
    let differences = differences.map_err(interrupted)?;
    say(&comparison(&backup, &differences))?;
    Ok(match (differences.is_empty(), outcome.setbacks.is_empty()) {
        (true, true) => Exit::Done,
        (false, true) => Exit::Differs,
        (_, false) => Exit::Failed,
    })
}

fn describe(plan: &RestorePlan, backup: &Backup, tags: &Tags, save: Option<&TagInfo>) -> String {
    let row = |step: &Step| {
        let tag = tags.get(&step.tag);
        let from = match (&step.from, tag) {
            (None, Some(tag)) => format!("({})", tag.quality),
            (from, _) => value_with_unit(from.as_ref(), tag.and_then(|tag| tag.unit.as_deref())),
        };
        let remark = match step.affects.len() {
            _ if step.interim => "temporary, to make room".to_owned(),
            0 => String::new(),
            others => format!("may change {}", count(others, "other setting")),
        };
        [step.tag.clone(), from, step.to.to_string(), remark]
    };
    let save = save.map(|save| {
        [
            save.tag.clone(),
            "-".to_owned(),
            "true".to_owned(),
            save.description.clone(),
        ]
    });
    let mut words = table(
        ["Write", "From", "To", "Remark"],
        plan.steps.iter().map(row).chain(save),
    );
    let (restored, lost): (Vec<_>, Vec<_>) = plan.affected().into_iter().partition(|tag| backup.value(tag).is_some());
    if !restored.is_empty() {
        words += "\nWhat a write may change is read again, and written too if it then differs from the file.\n";
    }
    let lost: Vec<_> = lost
        .into_iter()
        .filter(|tag| tags.get(tag).is_some_and(|tag| tag.value.is_some()))
        .collect();
    if !lost.is_empty() {
        words += &text::plain(&format!(
            "These may change, and will not be put back: {}.",
            short_list(&lost)
        ));
        words += "\n";
    }
    words + "\n"
}

fn refuse_obstacles(
    plan: &RestorePlan,
    backup: &Backup,
    tags: &Tags,
    save: Option<&TagInfo>,
) -> Result<(), RemoteFailure> {
    let mut obstacles = plan.obstacles(backup, tags);
    if let Some(TagInfo { tag, .. }) = save.filter(|save| !save.writable) {
        let cause = format!("{tag} may not be written; add it to the device's writable, or give --no-save");
        obstacles.insert(
            0,
            SettingError {
                tag: tag.clone(),
                cause,
            },
        );
    }
    if obstacles.is_empty() {
        return Ok(());
    }
    let Failure(causes) = Failure::from_errors(&backup.errors(obstacles));
    Err(RemoteFailure::new(
        Exit::Rejected,
        format!("{causes}\nnothing was written"),
    ))
}

fn is_confirmed(reader: &SettingsReader) -> bool {
    print_stderr(&format!("Write these to {}? [y/N] ", text::plain(reader.device)));
    let mut answer = String::new();
    let is_answered = io::stdin()
        .lock()
        .take(80)
        .read_line(&mut answer)
        .is_ok_and(|_| answer.ends_with('\n'));
    if !is_answered {
        print_stderr("\n");
    }
    matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")
}

fn interrupted(error: ReadError) -> RemoteFailure {
    let is_lost = matches!(error, ReadError::Client(client::Error::Lost { .. }));
    let RemoteFailure { exit, message: cause } = error.into();
    let message = format!("{cause}\nthe restore was interrupted; run the same command again to continue");
    RemoteFailure::new(if is_lost { Exit::Unknown } else { exit }, message)
}

fn save_command(save: &TagInfo) -> String {
    text::plain(&format!("`tagwire set {} {} true`", save.device, save.tag))
}
