//! Finding what lies at an address without going through everything that a device has.

use std::collections::BTreeMap;

use crate::model::{Span, TagIndex};
use crate::profile::Profile;

pub struct SpanMap<T> {
    entries: BTreeMap<Span, T>,
    /// The count of the longest span, which says how far before an address the search must start.
    max_count: u16,
}

impl<T> Default for SpanMap<T> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            max_count: 0,
        }
    }
}

impl<T> SpanMap<T> {
    pub fn insert(&mut self, span: Span, value: T) {
        self.max_count = self.max_count.max(span.count);
        self.entries.insert(span, value);
    }

    /// The entries of the same module that share an address with `wanted`.
    pub fn overlapping(&self, wanted: Span) -> impl Iterator<Item = (Span, &T)> {
        let first = Span {
            start: wanted.start.saturating_sub(self.max_count),
            count: 0,
            ..wanted
        };
        let last = Span {
            start: wanted.start.saturating_add(wanted.count),
            count: u16::MAX,
            ..wanted
        };
        let nearby = self.entries.range(first..=last).map(|(span, value)| (*span, value));
        nearby.filter(move |(span, _)| span.overlaps(wanted))
    }
}

/// A profile's tags, by the span where each is read.
pub struct TagsBySpan(SpanMap<Vec<TagIndex>>);

impl TagsBySpan {
    pub fn new(profile: &Profile) -> Self {
        let mut entries: BTreeMap<Span, Vec<TagIndex>> = BTreeMap::new();
        for (index, tag) in profile.all_tags().iter().enumerate() {
            if let Some(wire) = tag.wire() {
                entries.entry(wire.span).or_default().push(index);
            }
        }
        let max_count = entries.keys().map(|span| span.count).max().unwrap_or(0);
        Self(SpanMap { entries, max_count })
    }

    pub fn overlapping(&self, wanted: Span) -> impl Iterator<Item = TagIndex> {
        self.0.overlapping(wanted).flat_map(|(_, tags)| tags).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Space;

    #[test]
    fn it_finds_what_a_full_search_finds() {
        let mut spans = Vec::new();
        for (module, space) in [(0, Space::Input), (0, Space::Holding), (1, Space::Holding)] {
            for start in [0, 1, 3, 7, 125, 126, 65_410, 65_535] {
                spans.extend([1, 2, 125].map(|count| Span {
                    module,
                    space,
                    start,
                    count,
                }));
            }
        }
        let mut map = SpanMap::default();
        spans.iter().for_each(|span| map.insert(*span, ()));
        for &wanted in &spans {
            let expected = spans
                .iter()
                .copied()
                .filter(|span| span.module == wanted.module && span.overlaps(wanted));
            assert!(map.overlapping(wanted).map(|(span, ())| span).eq(expected), "{wanted}");
        }
    }
}
