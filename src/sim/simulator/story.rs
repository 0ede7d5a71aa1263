//! What happened in a run, for people to read.

use std::fmt;
use std::time::Duration;

/// A silent story costs nothing. A seed that fails is run again with a spoken one.
#[derive(Debug, Default, PartialEq)]
pub struct Story {
    lines: Option<Vec<String>>,
}

impl Story {
    pub fn silent() -> Self {
        Self { lines: None }
    }

    pub fn spoken() -> Self {
        Self {
            lines: Some(Vec::new()),
        }
    }

    pub fn tell(&mut self, at: Duration, who: &str, what: impl FnOnce() -> String) {
        if let Some(lines) = &mut self.lines {
            lines.push(format!("{:8.3}  {who:<10} {}", at.as_secs_f64(), what()));
        }
    }

    pub fn ending(&self, length: usize) -> String {
        let lines = self.lines.as_deref().unwrap_or_default();
        lines[lines.len().saturating_sub(length)..].join("\n")
    }
}

impl fmt::Display for Story {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.ending(usize::MAX))
    }
}

/// The start of a frame, in hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    const MAX_SHOWN: usize = 24;
    let shown: Vec<_> = bytes.iter().take(MAX_SHOWN).map(|byte| format!("{byte:02X}")).collect();
    let rest = if bytes.len() > MAX_SHOWN {
        format!(" … {} bytes", bytes.len())
    } else {
        String::new()
    };
    format!("[{}{rest}]", shown.join(" "))
}
