//! Limits how far repeats and shapes can grow a profile. Both copy text, so a small file could ask for any amount of memory.

use std::fmt::{self, Write};

use super::file::{ProfileFile, RepeatSpec, TagSpec};

/// Roughly in bytes. It allows over 1,000 for each tag of the largest profile.
const MAX_COPIED_BYTES: usize = 128 << 20;
/// What a copy of a tag with no keys counts as.
const MIN_COPY_SIZE: usize = 64;

pub struct Budget {
    spent: usize,
    /// The length of the longest text that can replace a placeholder.
    longest_filling: usize,
    empty_spec: Size,
}

impl Budget {
    pub fn new(file: &ProfileFile) -> Self {
        let longest = |repeat: &RepeatSpec| match repeat {
            RepeatSpec::Named(pairs) => pairs.iter().flatten().map(String::len).max(),
            RepeatSpec::Counted { .. } | RepeatSpec::ByOption { .. } => None,
        };
        let longest_filling = file.repeat.values().filter_map(longest).max().unwrap_or(0);
        Self {
            spent: 0,
            longest_filling,
            empty_spec: Size::of(&TagSpec::default()),
        }
    }

    pub fn is_spent(&self) -> bool {
        self.spent > MAX_COPIED_BYTES
    }

    pub fn spend_on_copies(&mut self, spec: &TagSpec, copies: usize) -> Result<(), String> {
        let size = Size::of(spec);
        let fillings = size.placeholders.saturating_mul(self.longest_filling);
        let each = (MIN_COPY_SIZE + size.bytes.saturating_sub(self.empty_spec.bytes)).saturating_add(fillings);
        self.spent = self.spent.saturating_add(each.saturating_mul(copies));
        if self.is_spent() {
            let limit = MAX_COPIED_BYTES >> 20;
            return Err(format!(
                "repeats and shapes take the profile past {limit} MiB here; use fewer or shorter ones"
            ));
        }
        Ok(())
    }
}

/// Measured on the `Debug` text, which covers every key, those of later releases too.
#[derive(Default)]
struct Size {
    bytes: usize,
    placeholders: usize,
}

impl Size {
    fn of(spec: &TagSpec) -> Self {
        let mut size = Self::default();
        let _ = write!(size, "{spec:?}");
        size
    }
}

impl Write for Size {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes += text.len();
        // A struct's own brace is not a placeholder.
        if text != " { " {
            self.placeholders += text.matches('{').count();
        }
        Ok(())
    }
}
