//! The text of files that users write, and errors in it.

mod decode;
mod precheck;
#[cfg(test)]
mod tests;

use std::fmt;

use encoding_rs::Encoding;
use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

use self::precheck::{PrecheckError, precheck};
use crate::model::text;

/// Up to this size in bytes, all of a file's errors of syntax are collected. A larger one could have millions.
const MAX_SIZE_FOR_ALL_ERRORS: usize = 256 << 10;

/// Checking stops after this many errors, so that a file that is wrong throughout is refused quickly.
pub const MAX_ERRORS: usize = 100;

/// A text file in memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// What messages call it.
    pub name: String,
    pub text: String,
}

/// Something wrong in a user's file. `cause` also says how to fix it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    pub file: String,
    pub line: Option<usize>,
    pub cause: String,
}

impl Source {
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            text: text.into(),
        }
    }

    /// Decodes a file in any Unicode encoding, with any line ends. Other text is decoded with `code_page`, or else
    /// with the most likely code page and a warning.
    pub fn decode(
        name: String,
        bytes: &[u8],
        code_page: Option<&'static Encoding>,
        warnings: &mut Vec<ConfigError>,
    ) -> Result<Self, ConfigError> {
        let (text, problem) = decode::decode(bytes, code_page);
        let source = Self { name, text };
        match problem {
            Some(problem) if problem.is_fatal => return Err(source.error_at(problem.offset, problem.cause)),
            Some(problem) => warnings.push(source.error_at(problem.offset, problem.cause)),
            None => {}
        }
        Ok(source)
    }

    /// The line that holds a byte offset, from 1.
    pub fn line(&self, offset: usize) -> usize {
        1 + self.text[..self.text.floor_char_boundary(offset)].matches('\n').count()
    }

    /// An error at a byte offset.
    pub fn error_at(&self, offset: usize, cause: impl Into<String>) -> ConfigError {
        ConfigError {
            file: self.name.clone(),
            line: Some(self.line(offset)),
            cause: abridge(cause.into()),
        }
    }

    /// Reads the file as TOML. An unknown key is answered with the nearest known one.
    pub fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let document = self.toml_document().map_err(|mut errors| errors.swap_remove(0))?;
        T::deserialize(Deserializer::from(document)).map_err(|error| self.toml_error(&error))
    }

    /// The file as a TOML document, or at least one error. They are in the order of their lines.
    pub fn toml_document(&self) -> Result<Spanned<DeTable<'_>>, Vec<ConfigError>> {
        let parse = |end: usize| DeTable::parse(&self.text[..end]).map_err(|error| vec![self.toml_error(&error)]);
        match precheck(&self.text) {
            Err(PrecheckError::Limit { offset, cause }) => Err(vec![self.error_at(offset, cause)]),
            _ if self.text.len() <= MAX_SIZE_FOR_ALL_ERRORS => self.toml_document_or_all_errors(),
            Err(PrecheckError::Syntax { offset, cause }) => Err(vec![self.explain_toml(offset, &cause)]),
            // Junk that only looks like TOML, with bare words or repeated keys, mostly shows that at once.
            Ok(first_part) => parse(first_part).map(drop).and_then(|()| parse(self.text.len())),
        }
    }

    fn toml_document_or_all_errors(&self) -> Result<Spanned<DeTable<'_>>, Vec<ConfigError>> {
        let (document, errors) = DeTable::parse_recoverable(&self.text);
        let mut errors: Vec<_> = errors
            .iter()
            .take(MAX_ERRORS)
            .map(|error| self.toml_error(error))
            .collect();
        errors.sort_by_key(|error| error.line);
        errors.dedup_by_key(|error| error.line);
        if errors.is_empty() { Ok(document) } else { Err(errors) }
    }

    fn toml_error(&self, error: &toml::de::Error) -> ConfigError {
        self.explain_toml(error.span().map_or(0, |span| span.start), error.message())
    }

    /// Never quotes the line, which may hold a secret.
    fn explain_toml(&self, offset: usize, message: &str) -> ConfigError {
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
        self.error_at(offset, cause)
    }
}

/// A fix for the typing errors that are common in a line of TOML.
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

/// Cuts the middle out of a long cause, which may quote the file. The end stays, since it holds the fix.
pub fn abridge(cause: String) -> String {
    const KEPT: usize = 400;
    if cause.len() <= 2 * KEPT {
        return cause;
    }
    format!(
        "{}…{}",
        &cause[..cause.floor_char_boundary(KEPT)],
        &cause[cause.ceil_char_boundary(cause.len() - KEPT)..]
    )
}

/// One line, from which no control character can reach a terminal or a log.
impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        f.write_str(&text::plain(&format!("{}{line}: {}", self.file, self.cause)))
    }
}
