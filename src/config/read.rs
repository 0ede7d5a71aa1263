//! Reading a whole file, without waiting for ever and without filling the memory.

use std::fs::{self, File, FileType};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use encoding_rs::Encoding;
use nix::libc::{O_NOCTTY, O_NONBLOCK};

use crate::model::source::{ConfigError, Source};

/// Twice a register map that describes every address of a table.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// Reads a text file. [`Source::decode`] says how `code_page` is used.
pub fn read_source(
    path: &Path,
    code_page: Option<&'static Encoding>,
    warnings: &mut Vec<ConfigError>,
) -> Result<Source, ConfigError> {
    decode(path, read_bytes(path), code_page, warnings)
}

/// Reads a text file that is named on the command line. It may also be a pipe from another command.
pub fn read_argument(path: &Path) -> Result<Source, ConfigError> {
    decode(path, read_bytes_or_pipe(path), None, &mut Vec::new())
}

fn decode(
    path: &Path,
    bytes: Result<Vec<u8>, String>,
    code_page: Option<&'static Encoding>,
    warnings: &mut Vec<ConfigError>,
) -> Result<Source, ConfigError> {
    let file = path.display().to_string();
    match bytes {
        Ok(bytes) => Source::decode(file, &bytes, code_page, warnings),
        Err(cause) => Err(ConfigError {
            file,
            line: None,
            cause,
        }),
    }
}

/// A whole regular file, within the size limit. The error is worded to follow the path.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    // Checked before it is opened, since opening a serial port already changes its control lines.
    require_regular(path)?;
    // If it has become a FIFO since the check, this still does not wait.
    read_all(
        File::options()
            .read(true)
            .custom_flags(O_NONBLOCK | O_NOCTTY)
            .open(path)
            .map_err(unreadable)?,
    )
}

/// [`read_bytes`], or the output of another command, as in `<(command)` or a piped `/dev/stdin`.
fn read_bytes_or_pipe(path: &Path) -> Result<Vec<u8>, String> {
    // Unlike a FIFO, which may never get a writer, such a pipe has no path of its own.
    let is_pipe = fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo()) && path.canonicalize().is_err();
    if is_pipe {
        read_all(File::open(path).map_err(unreadable)?)
    } else {
        read_bytes(path)
    }
}

/// The error is worded to follow the path.
pub fn require_regular(path: &Path) -> Result<(), String> {
    let kind = fs::metadata(path).map_err(unreadable)?.file_type();
    if kind.is_file() {
        Ok(())
    } else {
        Err(format!("is {}, not a regular file", describe(kind)))
    }
}

fn describe(kind: FileType) -> &'static str {
    if kind.is_dir() {
        "a directory"
    } else if kind.is_fifo() {
        "a FIFO"
    } else if kind.is_socket() {
        "a socket"
    } else {
        "a device"
    }
}

fn read_all(file: File) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_SIZE + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(format!(
            "is larger than {} MiB; is it the right file?",
            MAX_FILE_SIZE >> 20
        ));
    }
    Ok(bytes)
}

fn unreadable(error: io::Error) -> String {
    format!("cannot be read: {error}")
}
