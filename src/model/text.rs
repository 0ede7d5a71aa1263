//! Matching and suggesting names.

/// Whether `name` fits `pattern`, in which `*` stands for any run of characters, dots included.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else {
        return pattern == name;
    };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(inner) = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail)) else {
        return false;
    };
    middle
        .split('*')
        .try_fold(inner, |left, part| left.split_once(part).map(|(_, after)| after))
        .is_some()
}

/// Names in sorted order, so that a pattern is tried only against those that begin as it does.
pub struct NameIndex(Vec<(Box<str>, usize)>);

impl NameIndex {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>) -> Self {
        let mut sorted: Vec<_> = names.map(Box::from).zip(0..).collect();
        sorted.sort_unstable();
        Self(sorted)
    }

    /// The positions of the names that begin with what `pattern` has before its first `*`, in no useful order.
    pub fn candidates(&self, pattern: &str) -> impl Iterator<Item = usize> {
        let head = pattern.split_once('*').map_or(pattern, |(head, _)| head);
        let first = self.0.partition_point(|(name, _)| **name < *head);
        self.0[first..]
            .iter()
            .take_while(move |(name, _)| name.starts_with(head))
            .map(|(_, position)| *position)
    }
}

/// The known name that `word` most likely was meant to be.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const MAX_NAME_LENGTH: usize = 128;
    if word.len() > MAX_NAME_LENGTH {
        return None;
    }
    let word = word.to_lowercase();
    let scored = known
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&word, &name.to_lowercase()), name));
    scored
        .filter(|(score, _)| *score > 0.8)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, name)| name)
}

/// `; did you mean X?`, or nothing if no known name is close.
pub fn did_you_mean<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    nearest(word, known)
        .map(|name| format!("; did you mean {name}?"))
        .unwrap_or_default()
}

/// The items with commas between them.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items
        .into_iter()
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

/// Whether a character can move a terminal's cursor, start an escape sequence, or turn the text around it.
pub fn is_display_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text on one line, with blanks for characters that could disturb a terminal or a log.
pub fn plain(text: &str) -> String {
    text.replace(is_display_control, " ")
}

/// Whether an MQTT broker may disconnect a client that puts this character in a topic: a control character, or one that
/// Unicode calls a noncharacter.
pub fn is_forbidden_in_topic(c: char) -> bool {
    c.is_control() || matches!(c, '\u{FDD0}'..='\u{FDEF}') || u32::from(c) & 0xFFFE == 0xFFFE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_spans_any_run() {
        for (pattern, name) in [
            ("*", "a.b"),
            ("ch*.al1", "ch12.al1"),
            ("a*b*c", "abc"),
            ("*a*a", "aa"),
            ("pv", "pv"),
        ] {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [
            ("a*a", "a"),
            ("ch*.al1", "ch1.al1_threshold"),
            ("*b*a*", "ab"),
            ("pv", "pv2"),
        ] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }

    #[test]
    fn an_index_offers_the_names_that_begin_like_a_pattern() {
        let index = NameIndex::new(["ch2.pv", "ch1.pv", "pv", "ch10.pv", "ch1"].into_iter());
        let offered = |pattern| index.candidates(pattern).collect::<Vec<_>>();
        assert_eq!(offered("ch1"), [4, 1, 3]);
        assert_eq!(offered("ch1.*v"), [1]);
        assert_eq!(offered("*.pv").len(), 5);
        assert!(offered("q").is_empty());
    }

    #[test]
    fn only_close_names_are_suggested() {
        assert_eq!(
            nearest("intervall", ["timeout", "interval", "settings_interval"]),
            Some("interval")
        );
        assert_eq!(nearest("colour", ["timeout", "interval"]), None);
    }
}
