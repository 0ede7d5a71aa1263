//! Reads just enough of a Rust file to find its paths into the crate, and its test code.

use std::ops::RangeInclusive;

pub struct Source {
    /// Such as `store::flush`.
    pub module: String,
    /// Those outside test code.
    pub imports: Vec<Import>,
    /// The modules that this file declares under `#[cfg(test)]`.
    pub test_modules: Vec<String>,
    test_lines: Vec<RangeInclusive<usize>>,
    text: String,
}

/// A path that starts with `crate`, `super` or `self`, in a `use` or anywhere else.
pub struct Import {
    /// From the crate's root, without `crate::`.
    pub target: String,
    pub line: usize,
}

const CFG_TEST: [&str; 7] = ["#", "[", "cfg", "(", "test", ")", "]"];

impl Source {
    pub fn parse(module: &str, text: &str) -> Self {
        let mut source = Self {
            module: module.to_owned(),
            imports: Vec::new(),
            test_modules: Vec::new(),
            test_lines: Vec::new(),
            text: text.to_owned(),
        };
        let scope: Vec<_> = module.split("::").filter(|_| module != "lib").collect();
        source.read_block(&mut Tokens::of(text), &scope);
        source
    }

    /// Each with its number.
    pub fn lines_outside_tests(&self) -> impl Iterator<Item = (usize, &str)> {
        (1..)
            .zip(self.text.lines())
            .filter(|(number, _)| !self.test_lines.iter().any(|lines| lines.contains(number)))
    }

    /// Reads up to the closing brace. `scope` is the module that the code is in.
    fn read_block<'a>(&mut self, tokens: &mut Tokens<'a>, scope: &[&'a str]) {
        loop {
            let line = tokens.line();
            if tokens.skip(&CFG_TEST) {
                let item = tokens.take_item();
                if let [.., "mod", name, ";"] = item[..] {
                    self.test_modules.push([scope, &[name]].concat().join("::"));
                }
                self.test_lines.push(line..=tokens.previous_line());
                continue;
            }
            match [tokens.peek(0), tokens.peek(1), tokens.peek(2)] {
                ["crate" | "super" | "self", "::", _] | ["crate" | "super", "as", _] => {
                    self.read_path(tokens, scope.to_vec());
                }
                ["mod", name, "{"] => {
                    tokens.position += 3;
                    self.read_block(tokens, &[scope, &[name]].concat());
                }
                _ => match tokens.take() {
                    "{" => self.read_block(tokens, scope),
                    "}" | "" => return,
                    _ => {}
                },
            }
        }
    }

    /// Reads the rest of a path that has come as far as `path`, with every branch of a `{…}` group.
    fn read_path<'a>(&mut self, tokens: &mut Tokens<'a>, mut path: Vec<&'a str>) {
        loop {
            match tokens.take() {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                "self" | "*" | "<" => {}
                "{" => {
                    while !tokens.skip(&["}"]) && !tokens.peek(0).is_empty() {
                        self.read_path(tokens, path.clone());
                        if tokens.skip(&["as"]) {
                            tokens.take();
                        }
                        tokens.skip(&[","]);
                    }
                    return;
                }
                name => path.push(name),
            }
            if !tokens.skip(&["::"]) {
                return self.imports.push(Import {
                    target: path.join("::"),
                    line: tokens.previous_line(),
                });
            }
        }
    }
}

struct Token<'a> {
    text: &'a str,
    line: usize,
}

/// Words, `::` and single signs. Comments and literals are left out.
struct Tokens<'a> {
    list: Vec<Token<'a>>,
    position: usize,
}

impl<'a> Tokens<'a> {
    fn of(text: &'a str) -> Self {
        let (mut list, mut rest, mut line) = (Vec::new(), text, 1);
        while let Some(first) = rest.chars().next() {
            let skipped = comment_length(rest).or_else(|| literal_length(rest));
            let length = skipped.unwrap_or_else(|| match rest.find(|c: char| !c.is_alphanumeric() && c != '_') {
                Some(0) if rest.starts_with("::") => 2,
                Some(0) => first.len_utf8(),
                end => end.unwrap_or(rest.len()),
            });
            let (text, after) = rest.split_at(length);
            if skipped.is_none() && !first.is_whitespace() {
                list.push(Token { text, line });
            } else if text.starts_with("\"crate::") || text.starts_with("\"super::") {
                // Attributes such as serde's name a path in a string.
                list.extend(
                    Self::of(text.trim_matches('"'))
                        .list
                        .into_iter()
                        .map(|token| Token { line, ..token }),
                );
            }
            line += text.matches('\n').count();
            rest = after;
        }
        Self { list, position: 0 }
    }

    /// Empty at the end of the file.
    fn peek(&self, ahead: usize) -> &'a str {
        self.list.get(self.position + ahead).map_or("", |token| token.text)
    }

    fn take(&mut self) -> &'a str {
        let text = self.peek(0);
        self.position += usize::from(!text.is_empty());
        text
    }

    /// Takes these tokens if they come next.
    fn skip(&mut self, expected: &[&str]) -> bool {
        let is_next = expected
            .iter()
            .enumerate()
            .all(|(ahead, text)| self.peek(ahead) == *text);
        self.position += if is_next { expected.len() } else { 0 };
        is_next
    }

    /// Takes what an attribute applies to: an item, a statement or a field.
    fn take_item(&mut self) -> Vec<&'a str> {
        let (mut item, mut depth) = (Vec::new(), 0);
        while !(depth == 0 && matches!(self.peek(0), ")" | "]" | "}") || self.peek(0).is_empty()) {
            let token = self.take();
            item.push(token);
            match token {
                "(" | "[" | "{" => depth += 1,
                ")" | "]" | "}" => depth -= 1,
                _ => {}
            }
            let may_have_generics = || {
                item.iter()
                    .any(|word| ["fn", "impl", "struct", "enum", "type"].contains(word))
            };
            if depth == 0 && (matches!(token, ";" | "}") || token == "," && !may_have_generics()) {
                break;
            }
        }
        item
    }

    fn line(&self) -> usize {
        self.list.get(self.position).map_or(0, |token| token.line)
    }

    fn previous_line(&self) -> usize {
        self.list[self.position - 1].line
    }
}

/// The length of the comment that `text` starts with, if it starts with one.
fn comment_length(text: &str) -> Option<usize> {
    if text.starts_with("//") {
        return Some(text.find('\n').unwrap_or(text.len()));
    }
    let mut rest = text.strip_prefix("/*")?;
    while !rest.starts_with("*/") {
        let first = rest.chars().next()?;
        rest = &rest[if rest.starts_with("/*") {
            comment_length(rest)?
        } else {
            first.len_utf8()
        }..];
    }
    Some(text.len() - rest.len() + 2)
}

/// The length of the string or character that `text` starts with, if it starts with one.
fn literal_length(text: &str) -> Option<usize> {
    if let Some(raw) = text.strip_prefix("r").or_else(|| text.strip_prefix("br")) {
        let hashes = &raw[..raw.len() - raw.trim_start_matches('#').len()];
        let (body, end) = (raw[hashes.len()..].strip_prefix('"')?, format!("\"{hashes}"));
        return Some(text.len() - body.len() + body.find(&end)? + end.len());
    }
    let mut chars = text.char_indices();
    let (_, quote) = chars.next().filter(|(_, first)| matches!(first, '"' | '\''))?;
    let is_lifetime = quote == '\'' && !text.starts_with("'\\") && text.chars().nth(2) != Some('\'');
    while let Some((at, c)) = chars.next().filter(|_| !is_lifetime) {
        if c == quote {
            return Some(at + 1);
        } else if c == '\\' {
            chars.next();
        }
    }
    None
}
