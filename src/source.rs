//! Files that users write, and mistakes in them.

mod decode;

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::Encoding;
use serde::de::DeserializeOwned;

use crate::text;

/// Twice a register map that describes every address of a table.
const LARGEST_FILE: u64 = 16 << 20;

/// Nobody reads further, and a file that is wrong throughout is refused quickly.
pub const MOST_MISTAKES: usize = 100;

/// A text file in memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// What messages call it.
    pub name: String,
    pub text: String,
}

/// Something wrong in a user's file. `cause` also says how to mend it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    pub file: String,
    pub line: Option<usize>,
    pub cause: String,
}

impl Source {
    #[cfg(test)]
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Self {
        Self { name: name.into(), text: text.into() }
    }

    /// Reads a file in any Unicode encoding, with any line ends. Other text is read in `code_page`, or else in
    /// the likeliest one, with a warning.
    pub fn read_as(
        path: &Path,
        code_page: Option<&'static Encoding>,
        warnings: &mut Vec<Mistake>,
    ) -> Result<Self, Mistake> {
        let name = path.display().to_string();
        let bytes = read_bytes(path).map_err(|cause| Mistake { file: name.clone(), line: None, cause })?;
        let (text, doubt) = decode::decode(&bytes, code_page);
        let source = Self { name, text };
        match doubt {
            Some(doubt) if doubt.is_fatal => return Err(source.mistake(doubt.offset, doubt.cause)),
            Some(doubt) => warnings.push(source.mistake(doubt.offset, doubt.cause)),
            None => {}
        }
        Ok(source)
    }

    /// [`Self::read_as`], for a file in which only ASCII has a meaning.
    pub fn read(path: &Path) -> Result<Self, Mistake> {
        Self::read_as(path, None, &mut Vec::new())
    }

    /// The line that holds a byte offset, from 1.
    pub fn line(&self, offset: usize) -> usize {
        1 + self.text.as_bytes()[..offset.min(self.text.len())].iter().filter(|byte| **byte == b'\n').count()
    }

    /// A mistake at a byte offset.
    pub fn mistake(&self, offset: usize, cause: impl Into<String>) -> Mistake {
        Mistake { file: self.name.clone(), line: Some(self.line(offset)), cause: abridge(cause.into()) }
    }

    /// Reads the file as TOML. An unknown key is answered with the nearest known one.
    pub fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        toml::from_str(&self.text).map_err(|error| self.toml_mistake(&error))
    }

    /// Never quotes the line, which may hold a secret.
    pub fn toml_mistake(&self, error: &toml::de::Error) -> Mistake {
        let (message, offset) = (error.message(), error.span().map_or(0, |span| span.start));
        let line = self.text.lines().nth(self.line(offset) - 1).unwrap_or_default();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let cause = match quoted.next() {
            Some(key) if message.starts_with("unknown field") => {
                format!("unknown key {key}{}", text::did_you_mean(key, quoted))
            }
            _ if message.starts_with("duplicate key") => {
                "this key or table is given twice; remove or rename one".to_owned()
            }
            _ => format!("{message}{}", typing_hint(line)),
        };
        self.mistake(offset, cause)
    }
}

/// A whole file, within the size limit. The error is a cause.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(format!("is larger than {} MiB; is it the right file?", LARGEST_FILE >> 20));
    }
    Ok(bytes)
}

/// What people and their editors commonly do to a line of TOML.
fn typing_hint(line: &str) -> &'static str {
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let starts_as_number = value.starts_with(|c: char| c.is_ascii_digit() || c == '-');
    if line.contains(['“', '”', '„', '‘', '’']) {
        "; replace the curly quotes with straight ones"
    } else if line.contains('\u{a0}') {
        "; replace the no-break space with a plain one"
    } else if value.starts_with('"') && value.contains('\\') {
        "; text with a backslash goes in 'single quotes'"
    } else if starts_as_number && value.contains(',') {
        "; a number takes a decimal point and no comma"
    } else if starts_as_number && value.contains(|c: char| c.is_ascii_alphabetic() || c == ':') {
        "; anything but a plain number goes in quotes, as in \"5s\""
    } else {
        ""
    }
}

/// A cause may quote the file, at any length. Its end holds the mend.
fn abridge(cause: String) -> String {
    const KEPT: usize = 400;
    if cause.len() <= 2 * KEPT {
        return cause;
    }
    format!("{}…{}", &cause[..cause.floor_char_boundary(KEPT)], &cause[cause.ceil_char_boundary(cause.len() - KEPT)..])
}

/// One line, from which no control character can reach a terminal or a log.
impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        f.write_str(&text::plain(&format!("{}{line}: {}", self.file, self.cause)))
    }
}
