//! Matching and suggesting names.

/// Whether `name` fits `pattern`, in which `*` stands for any run of characters, dots included.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(inner) = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail)) else { return false };
    middle.split('*').try_fold(inner, |left, part| left.split_once(part).map(|(_, after)| after)).is_some()
}

/// The known name that `word` most likely was meant to be.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST_NAME: usize = 128;
    if word.len() > LONGEST_NAME {
        return None;
    }
    let word = word.to_lowercase();
    let scored = known.into_iter().map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score > 0.8).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, name)| name)
}

/// `; did you mean X?`, or nothing if no known name is close.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(word, known).map(|name| format!("; did you mean {name}?")).unwrap_or_default()
}

/// The items with commas between them.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Whether a character can move a terminal's cursor, start an escape sequence, or turn the text around it.
pub fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One line that shows as it is written, whoever wrote it.
pub fn plain(text: &str) -> String {
    text.replace(steers, " ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_spans_any_run() {
        for (pattern, name) in [("*", "a.b"), ("ch*.al1", "ch12.al1"), ("a*b*c", "abc"), ("*a*a", "aa"), ("pv", "pv")] {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [("a*a", "a"), ("ch*.al1", "ch1.al1_threshold"), ("*b*a*", "ab"), ("pv", "pv2")] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }

    #[test]
    fn only_close_names_are_suggested() {
        assert_eq!(nearest("intervall", ["timeout", "interval", "settings_interval"]), Some("interval"));
        assert_eq!(nearest("colour", ["timeout", "interval"]), None);
    }
}
