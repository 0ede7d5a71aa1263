//! Files that users write, and mistakes in them.

use std::fmt;
use std::path::Path;

use serde::de::DeserializeOwned;

use crate::text;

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
    pub fn read(path: &Path) -> Result<Self, Mistake> {
        let name = path.display().to_string();
        match std::fs::read_to_string(path) {
            Ok(text) => Ok(Self { name, text }),
            Err(error) => Err(Mistake { file: name, line: None, cause: format!("cannot be read: {error}") }),
        }
    }

    /// A mistake at a byte offset.
    pub fn mistake(&self, offset: usize, cause: impl Into<String>) -> Mistake {
        let line = 1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        Mistake { file: self.name.clone(), line: Some(line), cause: cause.into() }
    }

    /// Reads the file as TOML. An unknown key is answered with the nearest known one.
    pub fn parse_toml<T: DeserializeOwned>(&self) -> Result<T, Mistake> {
        toml::from_str(&self.text).map_err(|error| {
            let message = error.message();
            let mut quoted = message.split('`').skip(1).step_by(2);
            let cause = match quoted.next() {
                Some(key) if message.starts_with("unknown field") => {
                    format!("unknown key {key}{}", text::did_you_mean(key, quoted))
                }
                _ => message.to_owned(),
            };
            self.mistake(error.span().map_or(0, |span| span.start), cause)
        })
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.cause),
            None => write!(f, "{}: {}", self.file, self.cause),
        }
    }
}
