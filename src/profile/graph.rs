//! Which tags depend on which.

use super::{Checks, Operand, Origin, Poll, Profile, Tag};
use crate::model::{Kind, TagIndex};

/// No real scale hangs on a chain this long; a circle reaches it at once.
const DEEPEST: u8 = 16;

#[derive(Debug, Default)]
pub struct Graph(Vec<Node>);

#[derive(Clone, Debug, Default)]
struct Node {
    /// More than that of every tag that it is read with.
    depth: u8,
    /// A live tag cannot be shown until this one is read.
    prerequisite: bool,
    /// Most tags have none.
    edges: Option<Box<Edges>>,
    checks: Option<Box<Checks>>,
}

#[derive(Clone, Debug, Default)]
struct Edges {
    dependents: Vec<TagIndex>,
    scaled: Vec<TagIndex>,
    meta_dependents: Vec<TagIndex>,
    alarm_limits: Vec<TagIndex>,
}

impl Tag {
    /// The tags that say what its raw means.
    pub(super) fn scale_inputs(&self) -> Vec<TagIndex> {
        let mut inputs: Vec<_> =
            self.cases.iter().filter(|case| case.converts()).flat_map(|case| case.when.subjects()).collect();
        if let Some(Operand::Tag(divisor)) = self.wire().and_then(|wire| wire.divisor) {
            inputs.push(divisor);
        }
        inputs
    }

    pub(super) fn targets(&self) -> impl Iterator<Item = TagIndex> {
        self.cases.iter().filter_map(|case| case.target)
    }
}

impl Profile {
    /// The tags that a tag's reading is made from.
    fn reading_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let tag = self.tag(index);
        let mut inputs = tag.scale_inputs();
        inputs.extend(tag.quality.iter().flat_map(|rule| rule.when.subjects()));
        inputs.extend(tag.plausible.iter().flat_map(|plausible| plausible.inputs()));
        match &tag.origin {
            Origin::Target => inputs.extend(tag.targets()),
            Origin::Date(parts) => inputs.extend(parts),
            Origin::Derived => inputs.extend(self.driver.inputs()),
            Origin::Wire(_) | Origin::Limit(_) | Origin::Command => {}
        }
        inputs
    }

    /// The tags that a tag's form and the checks of a write are made from.
    fn meta_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let tag = self.tag(index);
        let mut inputs = tag.scale_inputs();
        for case in &tag.cases {
            inputs.extend(case.when.subjects());
            let Some(limits) = &case.limits else { continue };
            let rules = limits.rules.iter().flatten();
            let bounds = limits.min.iter().chain(&limits.max).flatten().chain(rules.clone().flat_map(|rule| &rule.by));
            inputs.extend(bounds.flat_map(|bound| bound.tags()));
            inputs.extend(rules.map(|rule| rule.other));
        }
        inputs.extend(tag.targets().flat_map(|target| self.meta_inputs(target)));
        inputs
    }

    /// `tags` and all that their readings are made from, in ascending order.
    pub(super) fn with_inputs(&self, mut tags: Vec<TagIndex>) -> Vec<TagIndex> {
        let mut found = std::collections::BTreeSet::new();
        while let Some(tag) = tags.pop() {
            if found.insert(tag) {
                tags.extend(self.reading_inputs(tag));
            }
        }
        found.into_iter().collect()
    }

    /// The tags that must be fresh to check a write to this one.
    pub fn write_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let mut inputs = self.limit_inputs(index);
        inputs.extend(self.tag(index).requirements().iter().map(|requirement| requirement.tag));
        self.with_inputs(inputs)
    }

    /// The tags that set this one's scale or limits, or say whether it is in use.
    pub fn limit_inputs(&self, index: TagIndex) -> Vec<TagIndex> {
        let mut inputs = self.meta_inputs(index);
        inputs.extend(self.tag(index).quality.iter().flat_map(|rule| rule.when.subjects()));
        self.with_inputs(inputs)
    }

    /// Evaluating in ascending depth meets every tag after those that it is made from.
    pub fn depth(&self, index: TagIndex) -> u8 {
        self.graph.0[index].depth
    }

    pub fn is_prerequisite(&self, index: TagIndex) -> bool {
        self.graph.0[index].prerequisite
    }

    /// What must be read before a new raw of this tag is shown. Most tags have nothing.
    pub fn checks(&self, index: TagIndex) -> Option<&Checks> {
        self.graph.0[index].checks.as_deref()
    }

    /// The tags whose readings are made from this one.
    pub fn dependents(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.dependents)
    }

    /// The tags whose raws mean something else once this one changes.
    pub fn scaled_by(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.scaled)
    }

    /// The tags whose forms follow this one.
    pub fn meta_dependents(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.meta_dependents)
    }

    /// The site's alarm tags that watch this one.
    pub fn alarm_limits(&self, index: TagIndex) -> &[TagIndex] {
        self.edges(index, |edges| &edges.alarm_limits)
    }

    fn edges(&self, index: TagIndex, pick: impl Fn(&Edges) -> &[TagIndex]) -> &[TagIndex] {
        self.graph.0[index].edges.as_deref().map_or(&[], pick)
    }

    /// Builds the graph, and stops the polling of hidden tags that nothing needs.
    pub(super) fn link(&mut self) -> Result<(), (TagIndex, &'static str)> {
        let all = 0..self.tags.len();
        for (index, tag) in self.tags.iter().enumerate() {
            let unfit = |target: &Tag| {
                target.targets().next().is_some()
                    || target.wire().is_none()
                    || target.writing.is_none()
                    || target.value_type() != tag.value_type()
            };
            if tag.targets().any(|target| unfit(self.tag(target))) {
                return Err((
                    index,
                    "its target must be a writable tag of the same type, with an address and no target",
                ));
            }
        }
        let inputs: Vec<_> = all.clone().map(|index| self.reading_inputs(index)).collect();
        let mut nodes = vec![Node::default(); self.tags.len()];
        for _ in 0..DEEPEST {
            for index in all.clone() {
                nodes[index].depth =
                    inputs[index].iter().map(|input| (nodes[*input].depth + 1).min(DEEPEST)).max().unwrap_or(0);
            }
        }
        if let Some(index) = nodes.iter().position(|node| node.depth == DEEPEST) {
            return Err((index, "its scale, unit or quality depends on itself, or on too long a chain of tags"));
        }

        for (index, tag) in self.tags.iter().enumerate() {
            let mut connect = |from: &[TagIndex], pick: fn(&mut Edges) -> &mut Vec<TagIndex>| {
                for input in from {
                    let list = pick(nodes[*input].edges.get_or_insert_default());
                    if list.last() != Some(&index) {
                        list.push(index);
                    }
                }
            };
            connect(&inputs[index], |edges| &mut edges.dependents);
            connect(&self.meta_inputs(index), |edges| &mut edges.meta_dependents);
            match tag.origin {
                Origin::Wire(_) => connect(&tag.scale_inputs(), |edges| &mut edges.scaled),
                Origin::Limit(_) => connect(tag.cause.as_slice(), |edges| &mut edges.alarm_limits),
                _ => {}
            }
        }
        let live = (0..self.shown).filter(|index| self.tags[*index].kind == Kind::Live);
        let identities = || self.modules.iter().map(|module| module.identity);
        let live_inputs = self.with_inputs(live.flat_map(|index| inputs[index].clone()).collect());
        for input in self.with_inputs(live_inputs.iter().copied().chain(identities()).collect()) {
            nodes[input].prerequisite = self.tags[input].poll == Poll::Settings;
        }
        self.graph = Graph(nodes);

        let mut wanted: Vec<_> =
            (0..self.shown).chain(identities()).chain(self.driver.inputs().iter().copied()).collect();
        for (index, tag) in self.tags().iter().enumerate() {
            wanted.extend(self.meta_inputs(index).into_iter().chain(tag.cause).chain(tag.targets()));
            wanted.extend(tag.requirements().iter().map(|requirement| requirement.tag));
        }
        wanted.extend(self.hints.iter().flat_map(|(when, _)| when.subjects()));
        let needed = self.with_inputs(wanted);
        for index in all.clone().filter(|index| needed.binary_search(index).is_err()) {
            self.tags[index].poll = Poll::Demand;
        }
        for input in live_inputs {
            self.tags[input].watched = true;
        }
        for index in all {
            self.graph.0[index].checks = self.find_checks(index).map(Box::new);
        }
        Ok(())
    }
}
