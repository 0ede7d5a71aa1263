//! Text for people at a terminal, and JSON for scripts. In both, control characters from a device or a user are made
//! harmless.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::tz::TimeZone;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Failure;
use super::remote::RemoteFailure;
use crate::cli::client::{Message, Reply};
use crate::model::{Time, Value, WriteRecord, WriteState, text};

/// Writes to standard output. It is no error if the reader has closed the pipe, as `head` does.
pub fn print(text: &str) -> Result<ExitCode, Failure> {
    try_print(text).map(|_| ExitCode::SUCCESS)
}

/// Writes to standard output. Returns `false` if the reader has closed the pipe.
pub fn try_print(text: &str) -> Result<bool, Failure> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        written => Ok(written.is_ok()),
    }
}

/// Writes to standard error. A failure is ignored, because there is nowhere to report it.
pub fn print_stderr(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

pub fn note(message: &str) {
    print_stderr(&format!("note: {}\n", text::plain(message)));
}

pub fn warn(message: &str) {
    print_stderr(&format!("warning: {}\n", text::plain(message)));
}

pub fn print_error(message: &str) {
    for line in message.lines() {
        print_stderr(&format!("error: {}\n", text::plain(line)));
    }
}

/// Prints a JSON text. Characters that could control a terminal are escaped, even where JSON does not require it.
pub fn print_json(json: &str) -> Result<ExitCode, Failure> {
    print(&(escaped(json.trim_end()) + "\n"))
}

pub fn print_as_json(document: &impl Serialize) -> Result<ExitCode, Failure> {
    print_json(&serde_json::to_string(document)?)
}

/// Prints a reply that is an array, as JSON or through `render`. Returns the array's length.
pub fn print_rows<T: DeserializeOwned>(
    reply: &Reply,
    json: bool,
    render: fn(&[T]) -> String,
) -> Result<usize, RemoteFailure> {
    let rows: Vec<T> = reply.parse()?;
    if json {
        print_json(&reply.body)
    } else {
        print(&render(&rows))
    }?;
    Ok(rows.len())
}

pub fn event_as_json(Message { name, data }: &Message) -> String {
    escaped(&format!(
        "{{\"event\":{},\"data\":{}}}\n",
        serde_json::json!(name),
        data.replace('\n', " ")
    ))
}

fn escaped(json: &str) -> String {
    let mut safe = String::with_capacity(json.len());
    for c in json.chars() {
        match c {
            // Inside a string these are escaped already, so here they are only white space.
            '\n' => safe.push(c),
            '\r' | '\t' => safe.push(' '),
            _ if text::is_display_control(c) => safe += &format!("\\u{:04x}", u32::from(c)),
            _ => safe.push(c),
        }
    }
    safe
}

/// A progress bar on standard error, shown only if that is a terminal. It is cleared when it is dropped.
pub fn progress_bar(doing: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {elapsed} {wide_msg}");
    let style = style
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    let bar = ProgressBar::new(0)
        .with_style(style)
        .with_prefix(doing)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(500));
    bar
}

/// `23.4 °C`, or `-` for no value.
pub fn value_with_unit(value: Option<&Value>, unit: Option<&str>) -> String {
    match (value, unit) {
        (Some(value), Some(unit)) => format!("{value} {unit}"),
        (Some(value), None) => value.to_string(),
        (None, _) => "-".to_owned(),
    }
}

/// `1 write`, `2 writes`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// In this machine's time zone, to the second.
pub fn date_and_time(time: Time) -> String {
    time.timestamp()
        .to_zoned_datetime(TimeZone::system())
        .strftime("%F %T")
        .to_string()
}

/// In this machine's time zone, to the millisecond.
pub fn time_of_day(time: Time) -> String {
    time.timestamp()
        .to_zoned_datetime(TimeZone::system())
        .strftime("%T%.3f")
        .to_string()
}

/// `write 17 confirmed: oven setpoint = 180 (was 175)`.
pub fn outcome(record: &WriteRecord) -> String {
    let WriteRecord {
        id, state, device, tag, ..
    } = record;
    let value = value_with_unit(record.value.as_ref(), None);
    let previous = record.previous.as_ref().filter(|_| *state == WriteState::Confirmed);
    let was = previous
        .map(|previous| format!(" (was {previous})"))
        .unwrap_or_default();
    let detail = record
        .detail
        .as_ref()
        .map(|detail| format!("; {detail}"))
        .unwrap_or_default();
    text::plain(&format!("write {id} {state}: {device} {tag} = {value}{was}{detail}"))
}

/// Aligned columns. Control characters in a cell cannot reach the terminal.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    // One long cell should not push every other row's columns apart.
    const MAX_ALIGNED_WIDTH: usize = 48;
    let rows = [heading.map(str::to_uppercase)].into_iter().chain(rows);
    let rows: Vec<_> = rows.map(|row| row.map(|cell| text::plain(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .filter(|width| *width <= MAX_ALIGNED_WIDTH)
            .max()
            .unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells: String = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\u{1b}[2Jb\u{9b}c\u{7f}\r\nd\u{202e}é";

    #[test]
    fn a_cell_cannot_steer_the_terminal() {
        assert_eq!(table(["Name"], [[HOSTILE.to_owned()]]), "NAME\na [2Jb c   d é\n");
    }

    #[test]
    fn json_keeps_its_meaning_without_steering() {
        let safe = escaped(&serde_json::json!([HOSTILE]).to_string());
        assert!(!safe.contains(text::is_display_control), "{safe:?}");
        assert_eq!(serde_json::from_str::<[String; 1]>(&safe).unwrap(), [HOSTILE]);
    }
}
