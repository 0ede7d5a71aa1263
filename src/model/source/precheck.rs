//! A first pass over TOML, in little memory. The `toml` crate builds a whole document before it reports anything, and
//! for junk that takes over a hundred times the file's size.

use toml_parser::lexer::{Token, TokenKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{ParseError, Source};

// A profile of 100,000 tags with a dozen keys each stays within all of these.
const MAX_TOKENS: usize = 8_000_000;
const MAX_TOKENS_IN_STATEMENT: usize = 2_000_000;
const MAX_VALUES: usize = 1_500_000;
const MAX_TABLES: usize = 300_000;
/// In bytes, with all its dotted parts.
const MAX_KEY_LENGTH: usize = 2000;
/// The same as in the `toml` crate.
const MAX_DEPTH: u32 = 80;
/// About this many tokens are in memory at a time.
const BATCH: usize = 16_384;

pub enum PrecheckError {
    Syntax { offset: usize, cause: String },
    Limit { offset: usize, cause: String },
}

/// FreshnessChecks the syntax and the limits. Returns the length of a short first part that ends between two statements.
pub fn precheck(text: &str) -> Result<usize, PrecheckError> {
    let mut counts = Counts::default();
    let mut batch: Vec<Token> = Vec::new();
    let mut first_part = None;
    let mut open_brackets = 0_usize;
    for (number, token) in Source::new(text).lex().enumerate() {
        batch.push(token);
        match token.kind() {
            TokenKind::LeftSquareBracket | TokenKind::LeftCurlyBracket => open_brackets += 1,
            TokenKind::RightSquareBracket | TokenKind::RightCurlyBracket => {
                open_brackets = open_brackets.saturating_sub(1);
            }
            _ => {}
        }
        if number >= MAX_TOKENS {
            return Err(too_many(token.span().start(), MAX_TOKENS, "words, signs and line ends"));
        }
        if batch.len() > BATCH + MAX_TOKENS_IN_STATEMENT {
            let cause = "near here begins a line, list or table that is too long; is a bracket left open?".to_owned();
            return Err(PrecheckError::Limit {
                offset: batch[BATCH].span().start(),
                cause,
            });
        }
        let ends_statement = token.kind() == TokenKind::Newline && open_brackets == 0;
        if ends_statement && batch.len() >= BATCH || token.kind() == TokenKind::Eof {
            counts.add_batch(text, &batch)?;
            first_part.get_or_insert(token.span().end());
            batch.clear();
        }
    }
    Ok(first_part.unwrap_or(text.len()))
}

fn too_many(offset: usize, limit: usize, what: &str) -> PrecheckError {
    PrecheckError::Limit {
        offset,
        cause: format!("the file has more than {limit} {what}; is it the right file?"),
    }
}

#[derive(Default)]
struct Counts<'a> {
    values: usize,
    tables: usize,
    /// Where the dotted key that is being read starts.
    key_start: Option<usize>,
    is_in_header: bool,
    /// The parts that a dotted key shares with the one before it add no tables.
    last_key: &'a str,
    last_header: &'a str,
    excess: Option<PrecheckError>,
}

impl<'a> Counts<'a> {
    fn add_batch(&mut self, text: &'a str, tokens: &[Token]) -> Result<(), PrecheckError> {
        let mut error: Option<ParseError> = None;
        let mut count = |event: Event| self.add(text, event);
        let mut validated = ValidateWhitespace::new(&mut count, Source::new(text));
        parse_document(tokens, &mut RecursionGuard::new(&mut validated, MAX_DEPTH), &mut error);
        let syntax = error.map(|error| PrecheckError::Syntax {
            offset: error.unexpected().or(error.context()).map_or(0, |span| span.start()),
            cause: error.description().to_owned(),
        });
        syntax.or(self.excess.take()).map_or(Ok(()), Err)
    }

    fn add(&mut self, text: &'a str, event: Event) {
        let offset = event.span().start();
        let key = self
            .key_start
            .and_then(|start| text.get(start..offset))
            .unwrap_or_default();
        match event.kind() {
            EventKind::SimpleKey => self.key_start = self.key_start.or(Some(offset)),
            EventKind::KeySep => {
                let last = if self.is_in_header {
                    self.last_header
                } else {
                    self.last_key
                };
                self.tables += usize::from(!last.strip_prefix(key).is_some_and(|rest| rest.starts_with('.')));
            }
            EventKind::KeyValSep => {
                self.last_key = key;
                self.key_start = None;
            }
            EventKind::StdTableOpen | EventKind::ArrayTableOpen => self.is_in_header = true,
            EventKind::StdTableClose | EventKind::ArrayTableClose => {
                self.tables += 1;
                self.is_in_header = false;
                self.last_header = key;
                self.last_key = "";
                self.key_start = None;
            }
            EventKind::InlineTableOpen => {
                self.tables += 1;
                self.last_key = "";
            }
            EventKind::InlineTableClose => self.last_key = "",
            EventKind::Scalar | EventKind::ArrayOpen => self.values += 1,
            _ => {}
        }
        if self.excess.is_some() {
            return;
        }
        if key.len() > MAX_KEY_LENGTH {
            let cause = format!("this key is longer than {MAX_KEY_LENGTH} bytes; shorten it");
            self.excess = Some(PrecheckError::Limit { offset, cause });
        } else if self.tables > MAX_TABLES {
            self.excess = Some(too_many(offset, MAX_TABLES, "tables"));
        } else if self.values > MAX_VALUES {
            self.excess = Some(too_many(offset, MAX_VALUES, "values"));
        }
    }
}
