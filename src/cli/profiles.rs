//! `tagwire profiles`: the built-in profiles, and the tags of one.

use std::path::Path;
use std::process::ExitCode;

use super::Failure;
use super::output::{print, table, warn};
use crate::config::read_source;
use crate::model::{Kind, TagMeta, ValueType, WriteMode, text};
use crate::profile::{self, Profile, ProfileError, Site, Tag, register_map};
use crate::south::instruments::DRIVERS;

#[derive(clap::Args)]
pub struct Args {
    /// A built-in name, or the path of a .toml profile or .csv register map
    profile: Option<String>,
    /// An option of the profile, as in the configuration: --option 'variant="2xxx"'
    #[arg(long = "option", value_name = "KEY=VALUE", requires = "profile")]
    options: Vec<String>,
    /// Print the tags as a Markdown table
    #[arg(long, requires = "profile")]
    markdown: bool,
    /// Print a built-in profile's file, as a start for one of your own
    #[arg(long, requires = "profile", conflicts_with_all = ["markdown", "options"])]
    source: bool,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let Some(name) = &args.profile else { return list() };
    let options = toml::from_str(&args.options.join("\n")).map_err(|error| {
        Failure(format!(
            "--option takes KEY=VALUE in TOML, with text in quotes: {}",
            error.message()
        ))
    })?;
    let site = Site {
        options,
        ..Site::default()
    };
    let mut warnings = Vec::new();
    let source = match profile::built_in(&name.to_ascii_lowercase()) {
        Some(source) => source,
        None if name.contains(['.', '/']) => {
            let code_page = register_map::code_page(&site).map_err(|error| failure(vec![error]))?;
            read_source(Path::new(name), code_page, &mut warnings).map_err(|error| Failure::from_errors(&[error]))?
        }
        None => {
            let known = text::list(profile::built_in_names());
            return Err(Failure(format!(
                "there is no profile {name}; the built-in ones are {known}"
            )));
        }
    };
    if args.source {
        return print(&source.text);
    }
    let profile = match register_map::is_map_file(name) {
        true => register_map::read(&source, &site, &mut warnings),
        false => Profile::from_toml(&source, &site, DRIVERS),
    };
    let profile = profile.map_err(failure)?;
    warnings.iter().for_each(|warning| warn(&warning.to_string()));
    let rows = profile
        .tags()
        .iter()
        .enumerate()
        .map(|(index, tag)| row(tag, profile.first_meta(index)));
    let heading = ["Tag", "Kind", "Access", "Unit", "Values", "Description"];
    print(&if args.markdown {
        markdown(heading, rows)
    } else {
        table(heading, rows)
    })
}

fn failure(errors: Vec<ProfileError>) -> Failure {
    let line = |error| match error {
        ProfileError::InProfile(error) => error.to_string(),
        ProfileError::InDevice { cause, .. } => cause,
    };
    Failure(errors.into_iter().map(line).collect::<Vec<_>>().join("\n"))
}

fn list() -> Result<ExitCode, Failure> {
    let mut rows = Vec::new();
    for source in profile::built_in_names().filter_map(profile::built_in) {
        let profile = Profile::from_toml(&source, &Site::default(), DRIVERS).map_err(failure)?;
        let instrument = format!("{} {}", profile.maker, profile.model);
        rows.push([
            source.name,
            instrument,
            profile.tags().len().to_string(),
            profile.description,
        ]);
    }
    print(&table(["Profile", "Instrument", "Tags", "Description"], rows))
}

fn row(tag: &Tag, meta: &TagMeta) -> [String; 6] {
    let access = match (tag.kind, &tag.writing) {
        (_, None) => "r",
        (Kind::Command, _) => "w",
        _ => "rw",
    };
    let hazard = format!("hazardous if {}", text::list(tag.hazardous_values()));
    let marks = [
        (true, access),
        (tag.write_mode() != WriteMode::Verified, tag.write_mode().name()),
        (tag.hazardous(), "hazardous"),
        (!tag.hazardous_values().is_empty(), &hazard),
    ];
    let kind = [(true, tag.kind.name()), (tag.alarm, "alarm"), (tag.primary, "primary")];
    let [access, kind] =
        [&marks[..], &kind].map(|marks| text::list(marks.iter().filter(|mark| mark.0).map(|mark| mark.1)));
    let units = tag
        .cases
        .iter()
        .filter_map(|case| case.unit.as_deref())
        .filter(|unit| !unit.is_empty());
    let units: std::collections::BTreeSet<_> = units.chain(meta.unit.as_deref()).collect();
    [
        tag.name.to_string(),
        kind,
        access,
        Vec::from_iter(units).join(" or "),
        values(tag, meta),
        tag.description.to_string(),
    ]
}

fn values(tag: &Tag, meta: &TagMeta) -> String {
    match (tag.value_type(), &meta.min, &meta.max) {
        _ if tag.kind == Kind::Command => "true".to_owned(),
        (ValueType::Boolean, ..) => "true, false".to_owned(),
        (ValueType::Choice, ..) => text::list(tag.choices.iter().map(|(name, _)| name)),
        (ValueType::Number, Some(min), Some(max)) => {
            let step = meta
                .step
                .iter()
                .filter(|step| step.as_f64() != Some(1.0))
                .map(|step| format!(" by {step}"));
            let special = meta
                .special
                .iter()
                .map(|(meaning, value)| format!(", {value} ({meaning})"));
            format!("{min} to {max}{}", step.chain(special).collect::<String>())
        }
        (ValueType::Number, ..) if !meta.settled && tag.writing.is_some() => "follows other tags".to_owned(),
        (ValueType::Number | ValueType::Text, ..) => String::new(),
    }
}

fn markdown(heading: [&str; 6], rows: impl Iterator<Item = [String; 6]>) -> String {
    let line = |cells: &[String]| {
        format!(
            "| {} |\n",
            cells
                .iter()
                .map(|cell| cell.replace('|', "\\|"))
                .collect::<Vec<_>>()
                .join(" | ")
        )
    };
    let body = rows.map(|mut row| {
        row[0] = format!("`{}`", row[0]);
        line(&row)
    });
    line(&heading.map(str::to_owned)) + "|---|---|---|---|---|---|\n" + &body.collect::<String>()
}
